"""Each feature's mean and standard deviation, over the rows of all ranks."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from scipy import sparse

from dlearn.data.chunks import Matrix, row_chunks
from dlearn.transport import Transport


def mean_and_deviation(
    features: Matrix, rows: np.ndarray, transport: Transport
) -> tuple[np.ndarray, np.ndarray]:
    """Of `features[rows]`, where NaN counts as the mean. Only counts and sums are exchanged."""
    if isinstance(features, np.ndarray):
        own_sums = partial(_dense_sums, features, rows)
    else:
        own_sums = partial(_sparse_sums, features[rows])

    def sums(centre: np.ndarray) -> np.ndarray:
        return transport.sum(torch.from_numpy(own_sums(centre))).numpy()

    with np.errstate(over="ignore", invalid="ignore"):
        count, missing, total, _ = sums(np.zeros(features.shape[1]))
        present = np.maximum(count - missing, 1)
        rough = total / present
        # A second pass about the rough mean keeps the variance exact under a large offset.
        _, _, total, squares = sums(rough)
        variance = np.maximum(squares - total**2 / present, 0) / count
        return rough + total / present, np.sqrt(variance)


def _dense_sums(features: np.ndarray, rows: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Per feature: the rows, the missing cells, and the others' sum and squares about `centre`."""
    sums = np.zeros((4, len(centre)))
    for part in row_chunks(features, len(rows)):
        chunk = features[rows[part]]
        if chunk.ndim > 2:  # images: a column per channel, and a row per pixel in [0, 1]
            chunk = chunk.swapaxes(0, 1).reshape(chunk.shape[1], -1).T / 255
        chunk -= centre
        missing = np.isnan(chunk)
        chunk[missing] = 0
        sums[0] += len(chunk)
        sums[1] += missing.sum(0)
        sums[2] += np.einsum("ij->j", chunk)
        sums[3] += np.einsum("ij,ij->j", chunk, chunk)
    return sums


def _sparse_sums(features: sparse.csr_array, centre: np.ndarray) -> np.ndarray:
    """The same sums. Each zero that is not stored lies at −centre."""
    rows, width = features.shape
    by_feature = partial(np.bincount, features.indices, minlength=width)
    missing = np.isnan(features.data)
    deviations = np.where(missing, 0, features.data - centre[features.indices])
    of_zeros = (rows - by_feature()) * centre
    total = by_feature(deviations) - of_zeros
    squares = by_feature(deviations**2) + of_zeros * centre
    return np.stack([np.full(width, float(rows)), by_feature(missing), total, squares])
