"""A sparse matrix and its transpose, as functions on tensors with a column for each output."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.tensors import csr_tensor

CACHED_COLUMNS = 4096  # few enough that their results stay in the cache


class Products(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor], Tensor]


def products(matrix: sparse.csr_array, block_width: int, like: Tensor) -> Products:
    """For a block-diagonal matrix, and tensors with the type, device and columns of `like`."""
    # SciPy cannot use a second core, but needs no transposed copy, so the cache holds more.
    if like.is_cpu and like.shape[1] == 1 and torch.get_num_threads() == 1:
        matrix = matrix.astype(like.numpy().dtype, copy=False)
        if block_width > CACHED_COLUMNS:  # Go through the long vector in order.
            matrix = matrix.tocsc().tocoo()
        return Products(partial(_scipy_times, matrix), partial(_scipy_times, matrix.T))
    return Products(partial(_torch_times, csr_tensor(matrix, like)), _transposed(matrix, like))


def _transposed(matrix: sparse.csr_array, like: Tensor) -> Callable[[Tensor], Tensor]:
    """It skips the empty columns, and takes those of equal length side by side."""
    columns = matrix.T.tocsr()
    lengths = np.diff(columns.indptr)
    used = np.flatnonzero(lengths)
    used = used[np.lexsort((lengths[used], used // CACHED_COLUMNS))]
    transpose, places = csr_tensor(columns[used], like), torch.from_numpy(used).to(like.device)
    width = matrix.shape[1]

    def multiply(factor: Tensor) -> Tensor:
        result = factor.new_zeros(width, factor.shape[1])
        result.squeeze(1).index_copy_(0, places, _torch_times(transpose, factor).squeeze(1))
        return result

    return multiply


def _scipy_times(matrix: sparse.sparray, factor: Tensor) -> Tensor:
    return torch.from_numpy(matrix @ factor.numpy())


def _torch_times(matrix: Tensor, factor: Tensor) -> Tensor:
    if factor.shape[1] == 1:  # twice as fast as the product with a matrix
        result = factor.new_empty(len(matrix))
        return torch.addmv(result, matrix, factor[:, 0], beta=0, out=result)[:, None]
    result = factor.new_empty(len(matrix), factor.shape[1])
    return result.addmm_(matrix, factor.contiguous(), beta=0)
