"""Tensors from and to other forms: SciPy's sparse matrices, and bytes."""

import io
import warnings
from typing import Any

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


def to_bytes(tensors: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(tensors, buffer)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Any:
    """Only tensors and plain values, so that nothing in it can run."""
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
