"""Rows that stay sparse when they are centred."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

BATCH_VALUES = 1 << 22  # of sparse rows that are made dense at once


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The matrix `values − shift`, where the same `shift` is taken from every row."""

    values: sparse.csr_array  # [rows, features], float64
    shift: np.ndarray  # [features]

    @classmethod
    def standardised(cls, raw: sparse.csr_array, mean: np.ndarray, scale: np.ndarray) -> SparseRows:
        """`(raw − mean) / scale`.

        A feature whose mean exceeds its scale is centred outright, since taking a large shift
        from a product would cancel its digits. Such a feature is mostly nonzero anyway.
        """
        offset = np.where(np.abs(mean) >= scale, mean, 0)
        if offset.any():
            raw = raw - sparse.csr_array(np.ones((raw.shape[0], 1))) @ sparse.csr_array(
                offset[None]
            )
            raw.sort_indices()
        values = sparse.csr_array(
            (raw.data / scale[raw.indices], raw.indices, raw.indptr), raw.shape
        )
        return cls(values, (mean - offset) / scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> SparseRows:
        """The rows that a slice or a vector of indices picks."""
        picked = rows if isinstance(rows, slice) else np.asarray(rows)
        return SparseRows(self.values[picked], self.shift)

    def split(self, sizes: list[int]) -> list[SparseRows]:
        return [self[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]

    def to_dense(self) -> Tensor:
        dense = self.values.toarray()
        dense -= self.shift
        return torch.from_numpy(dense)

    def __matmul__(self, weights: Tensor) -> Tensor:
        """With float64 weights of shape [features, outputs], on the CPU."""
        array = weights.numpy()
        return torch.from_numpy(self.values @ array - self.shift @ array)


def dense_rows(features: Tensor | SparseRows, rows: Any) -> Tensor:
    """`features[rows]` as a tensor. `rows` is a slice, or indices of any shape."""
    if isinstance(features, Tensor):
        return features[rows]
    if isinstance(rows, slice):
        return features[rows].to_dense()
    indices = np.asarray(rows)
    return features[indices.ravel()].to_dense().unflatten(0, indices.shape)


def dense_batches(features: Tensor | SparseRows, most: int) -> Iterator[Tensor]:
    """All rows in order, `most` at a time; or fewer, if they are sparse and very wide."""
    if isinstance(features, SparseRows):
        most = max(1, min(most, BATCH_VALUES // features.shape[1]))
    for start in range(0, len(features), most):
        yield dense_rows(features, slice(start, start + most))
