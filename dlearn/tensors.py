"""From SciPy's sparse matrices to torch's."""

import warnings

import torch
from scipy import sparse
from torch import Tensor


def csr_tensor(matrix: sparse.csr_array, like: Tensor) -> Tensor:
    """With the dtype and on the device of `like`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.from_numpy(matrix.indptr).to(like.device),
            torch.from_numpy(matrix.indices).to(like.device),
            torch.from_numpy(matrix.data).to(like),
            matrix.shape,
            check_invariants=False,
        )
