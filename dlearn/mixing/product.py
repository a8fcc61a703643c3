"""A weight matrix as a function on rows: a dense or a sparse product, whichever is faster."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.tensors import csr_tensor, recycled, upload

# SciPy's private kernel, without the checks that cost more than a small product does:
# without it, a step of 64 to 1,000 agents takes 1.4 to 1.1 times as long (`benchmarks/speed.py
# kernel`). If it has gone or changed, torch does the work.
try:
    from scipy.sparse._sparsetools import csr_matvecs

    csr_matvecs(1, 1, 1, np.array([0, 1]), np.array([0]), np.ones(1), np.ones(1), np.zeros(1))
except (ImportError, TypeError, ValueError):
    csr_matvecs = None

Product = Callable[[Tensor], Tensor]
SMALL = 2**15  # numbers in the rows: too few for a second thread
TINY = 2**12  # multiplications: too few for BLAS


def product(weights: sparse.csr_array, like: Tensor) -> Product:
    """rows -> weights @ rows, as a new tensor, for rows of the type and device of `like`."""
    height, width = weights.shape
    # A sparse product has the higher cost per call, which long rows repay sooner.
    is_dense = (4 if like.shape[1] > 8192 else 8) * weights.nnz >= height * width
    is_small = like.numel() <= SMALL and (not is_dense or weights.nnz * like.shape[1] <= TINY)
    if csr_matvecs and like.is_cpu and is_small:
        return _small_sparse(weights, like)
    if is_dense:
        return _dense(upload(torch.from_numpy(weights.toarray()), like.device, like.dtype))
    return _large_sparse(weights, like)


def _dense(matrix: Tensor) -> Product:
    if matrix.dtype == torch.float64:
        return matrix.mm

    def multiply(rows: Tensor) -> Tensor:
        if _keeps_float32(rows):
            return matrix.mm(rows)
        return matrix.double().mm(rows.double()).float()

    return multiply


def _keeps_float32(like: Tensor) -> bool:
    """Scripts may let products run in TF32 or bfloat16, and a mix would then leak its sum."""
    backend: Any = torch.backends.cuda if like.is_cuda else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("none", "ieee")


def _small_sparse(weights: sparse.csr_array, like: Tensor) -> Product:
    (height, width), starts, columns = weights.shape, weights.indptr, weights.indices
    values = weights.data.astype(like.numpy().dtype, copy=False)

    def multiply(rows: Tensor) -> Tensor:
        array = rows.numpy()
        count, length = array.shape
        if count != width:  # The kernel would read past the end.
            raise ValueError(f"mix needs one row per agent, {width}; got {count}")
        mixed = np.zeros((height, length), values.dtype)
        csr_matvecs(height, width, length, starts, columns, values, array, mixed)
        return torch.from_numpy(mixed)

    return multiply


def _large_sparse(weights: sparse.csr_array, like: Tensor) -> Product:
    height, matrix = weights.shape[0], csr_tensor(weights, like)

    def multiply(rows: Tensor) -> Tensor:
        # With beta=0 the result is written once; `matrix @ rows` clears and copies it first.
        mixed = recycled(rows, (height, rows.shape[1]))
        return mixed.addmm_(matrix, rows, beta=0)

    return multiply


def representable(weights: sparse.csr_array, dtype: torch.dtype) -> sparse.csr_array:
    """Weights whose columns still sum to exactly one in `dtype`.

    Three float32 thirds make 1 + 3e-8, a leak that a long run adds up. Sums of multiples of the
    type's epsilon are exact, so the diagonal can take up precisely what is left.
    """
    unit, n = torch.finfo(dtype).eps, weights.shape[0]
    rounded = copy.copy(weights)
    rounded.data = np.floor(weights.data / unit) * unit
    on_diagonal = weights.indices == np.repeat(np.arange(n), np.diff(weights.indptr))
    rounded.data[on_diagonal] += 1 - np.bincount(weights.indices, rounded.data, n)
    return rounded
