"""Rows that stay sparse when they are centred."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The matrix `values − shift`, where the same `shift` is taken from every row."""

    values: sparse.csr_array  # [rows, features], float64
    shift: np.ndarray  # [features]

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
        return torch.from_numpy(self.values.toarray() - self.shift)

    def __matmul__(self, weights: Tensor) -> Tensor:
        """With float64 weights of shape [features, outputs], on the CPU."""
        array = weights.numpy()
        return torch.from_numpy(self.values @ array - self.shift @ array)
