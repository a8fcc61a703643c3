"""Sparse rows: all agents' in one block-diagonal matrix, so that a gradient is two products."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from dlearn.problems.batch import Batch
from dlearn.problems.curvature import gram_range
from dlearn.problems.design import SparseDesign
from dlearn.problems.sparse_products import Products, products
from dlearn.sparse import SparseRows

# Up to this many columns, an agent's rows are made dense for a moment to find an exact mu.
MAX_EXACT_COLUMNS = 512


class SparseBatch(Batch):
    """One group with all rows. Each agent's block ends in a column of ones.

    That column carries both the intercept and the shift, as (A − 1sᵀ)w + b = Aw + (b − s·w).
    `targets` has a row for each of `rows`, and gives the dtype and the device.
    """

    def __init__(
        self, rows: SparseRows, targets: Tensor, sizes: list[int], intercept: bool, outputs: int
    ) -> None:
        self._sizes, self._intercept, self._outputs = sizes, intercept, outputs
        self.agents = torch.arange(len(sizes), device=targets.device)
        # Lines of equal length side by side spare the processor a wrong guess at each line's end.
        owners = np.repeat(np.arange(len(sizes)), sizes)
        order = np.lexsort((np.diff(rows.values.indptr), owners))
        self._rows = rows = rows[order]
        self.targets = targets[order].T.contiguous()[None]
        self.real = targets.new_ones(1, len(rows), dtype=torch.bool)
        self._shift = torch.from_numpy(rows.shift).to(targets) if rows.shift.any() else None

    @cached_property
    def _products(self) -> Products:
        """Made on first use, since Newton's method has none for them."""
        blocks = _block_diagonal(self._rows.values, self._sizes)
        return products(blocks, self._rows.shape[1] + 1, self.targets[0, : self._outputs].T)

    def scores(self, x: Tensor) -> Tensor:
        outputs, features = self._outputs, self._rows.shape[1]
        weights = x.reshape(len(x), outputs, -1)
        if self._shift is not None or not self._intercept:
            offsets = weights[..., features:].sum(2)
            if self._shift is not None:
                offsets -= weights[..., :features] @ self._shift
            weights = torch.cat([weights[..., :features], offsets[..., None]], dim=2)
        return self._products.forward(weights.mT.reshape(-1, outputs)).T.contiguous()[None]

    def pull(self, slopes: Tensor) -> Tensor:
        agents, outputs, features = len(self.agents), slopes.shape[1], self._rows.shape[1]
        pulled = self._products.backward(slopes[0].T).view(agents, -1, outputs).mT.contiguous()
        if self._shift is not None:
            pulled[..., :features].addcmul_(pulled[..., features:], self._shift, value=-1)
        return pulled[..., : features + self._intercept].reshape(agents, -1)

    def pooled(self) -> SparseDesign:
        return SparseDesign(self._rows, self.targets, self._intercept)

    def highest(self, weight: float, penalty: Tensor) -> Tensor:
        norms = [_squared_norm(own, self._intercept) for own in self._rows.split(self._sizes)]
        return weight * penalty.new_tensor(norms) + penalty.max()

    def lowest(self, weight: float, penalty: Tensor) -> Tensor:
        if len(penalty) > MAX_EXACT_COLUMNS:
            return penalty.min().repeat(len(self.agents))
        bounds = []
        for own in self._rows.split(self._sizes):
            design = torch.nn.functional.pad(own.to_dense(), (0, int(self._intercept)), value=1)
            bounds.append(gram_range(design[None].to(penalty), weight, penalty)[0, 0])
        return torch.stack(bounds)

    def to(self, device: torch.device, dtype: torch.dtype) -> SparseBatch:
        targets = self.targets[0].T.to(device, dtype)
        return SparseBatch(self._rows, targets, self._sizes, self._intercept, self._outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Torch cannot copy a CSR tensor deeply."""
        return SparseBatch, (
            self._rows,
            self.targets[0].T,
            self._sizes,
            self._intercept,
            self._outputs,
        )


def _block_diagonal(values: sparse.csr_array, sizes: list[int]) -> sparse.csr_array:
    ones = sparse.csr_array(np.ones((values.shape[0], 1)))
    rows = sparse.hstack([values, ones], format="csr")
    height, width = rows.shape
    index = np.int32 if max(rows.nnz, len(sizes) * width) < 2**31 else np.int64
    counts = np.diff(rows.indptr[np.cumsum([0, *sizes])])
    columns = rows.indices + np.repeat(np.arange(len(sizes), dtype=index) * width, counts)
    return sparse.csr_array(
        (rows.data, columns.astype(index, copy=False), rows.indptr.astype(index)),
        shape=(height, len(sizes) * width),
    )


def _squared_norm(rows: SparseRows, intercept: bool) -> float:
    """The largest eigenvalue of A Aᵀ, rounded up by the tolerance of its search."""
    values, transposed, shift, height = rows.values, rows.values.T, rows.shift, len(rows)

    def gram(vector: np.ndarray) -> np.ndarray:
        total = vector.sum()
        pulled = transposed @ vector - total * shift
        return values @ pulled + (intercept * total - shift @ pulled)

    if height <= 8:  # too few for ARPACK
        return float(np.linalg.eigvalsh([gram(axis) for axis in np.eye(height)])[-1])
    start = np.random.default_rng(0).standard_normal(height)
    if not gram(start).any():
        return 0.0
    operator = LinearOperator((height, height), gram, dtype=np.float64)
    [value] = eigsh(operator, 1, v0=start, ncv=8, tol=1e-4, return_eigenvectors=False)
    return float(value) * (1 + 1e-4)
