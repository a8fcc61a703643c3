"""Where tensors come from: SciPy's sparse matrices, bytes, and memory that is used again."""

import io
import math
import warnings
import weakref
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

RECYCLED_BYTES = range(2**20, 2**26)


def csr_tensor(matrix: sparse.csr_array, like: Tensor) -> Tensor:
    """With the dtype and on the device of `like`."""
    if not matrix.has_canonical_format:  # Torch needs each row's columns sorted, and none twice.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            upload(torch.from_numpy(matrix.indptr), like.device),
            upload(torch.from_numpy(matrix.indices), like.device),
            upload(torch.from_numpy(matrix.data), like.device, like.dtype),
            matrix.shape,
            check_invariants=False,
        )


def local_part(tensor: Tensor) -> Tensor:
    """Of a DTensor, as FSDP2 makes them, the shard that this process holds."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def inner_tensors(tensor: Tensor) -> dict[str, Tensor]:
    """What a wrapper such as a quantised weight is made of, by name. A plain tensor has none."""
    names = tensor.__tensor_flatten__()[0] if hasattr(tensor, "__tensor_flatten__") else []
    return {name: part for name in names if isinstance(part := getattr(tensor, name), Tensor)}


def wide_sum(rows: Tensor) -> Tensor:
    """The sum of the rows in double precision: on the host, for Apple's MPS, which has none."""
    wide = torch.promote_types(rows.dtype, torch.float64)
    return (rows.cpu() if rows.is_mps else rows).sum(0, dtype=wide)


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor of the host on `device`, without a wait for the work that CUDA has queued."""
    return tensor.to(dtype or tensor.dtype).to(device, non_blocking=device.type == "cuda")


def on_host(*tensors: Tensor) -> Sequence[Tensor]:
    """Small real tensors, fetched with a single wait for their device."""
    if all(tensor.is_cpu for tensor in tensors):
        return tensors
    flat = [upload(one, tensors[0].device).reshape(-1) for one in tensors]
    parts = torch.cat(flat).cpu().split([len(one) for one in flat])
    return [part.view(one.shape).to(one.dtype) for part, one in zip(parts, tensors, strict=True)]


def to_bytes(tensors: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(tensors, buffer)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Any:
    """Only tensors and plain values, so that nothing in it can run."""
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def recycled(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """An empty tensor whose memory, once nothing uses it, serves the next one of its size.

    The system's allocator gives such blocks back at once, and each step would fault them in anew.
    """
    dtype = dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if not like.is_cpu or size not in RECYCLED_BYTES:
        return like.new_empty(shape, dtype=dtype)
    spares = _spares(size)
    try:
        block = spares.pop()
    except IndexError:
        block = np.empty(size, np.uint8)
    loan = block[:]  # The tensor and all its views keep this alive.
    weakref.finalize(loan, spares.append, block)
    return torch.from_numpy(loan).view(dtype).view(shape)


@lru_cache(maxsize=3)
def _spares(size: int) -> deque[np.ndarray]:
    return deque(maxlen=4)
