"""A weight matrix as a function on rows: a dense or a sparse product, whichever is faster."""

import copy
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

Product = Callable[[Tensor], Tensor]


def product(weights: sparse.csr_array, like: Tensor) -> Product:
    """rows -> weights @ rows, as a new tensor, for rows of the type and device of `like`."""
    height, width = weights.shape
    if 8 * weights.nnz >= height * width:
        return torch.from_numpy(weights.toarray()).to(like).mm
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = torch.sparse_csr_tensor(
            torch.from_numpy(weights.indptr).to(like.device),
            torch.from_numpy(weights.indices).to(like.device),
            torch.from_numpy(weights.data).to(like),
            (height, width),
            check_invariants=False,
        )

    def multiply(rows: Tensor) -> Tensor:
        # With beta=0 the result is written once; `matrix @ rows` clears and copies it first.
        mixed = rows.new_empty(height, rows.shape[1])
        return torch.addmm(mixed, matrix, rows, beta=0, out=mixed)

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
