"""Dense rows, packed for batched products."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dlearn.problems.batch import Batch
from dlearn.problems.curvature import gram_range
from dlearn.problems.design import DenseDesign
from dlearn.problems.kernel import RowProduct, allocate

# Agents share a batch when padding to the largest of them adds at most this much.
MAX_PADDING = 1.25


class DenseBatch(Batch):
    """Agents with about as many rows each, a group per agent. Rows of zeros pad the shorter ones.

    `design` is [agents, rows, columns], with the intercept's column of ones last.
    """

    def __init__(
        self, agents: Tensor, design: Tensor, targets: Tensor, real: Tensor, outputs: int
    ) -> None:
        self.agents, self.design, self.targets, self.real = agents, design, targets, real
        self._outputs = outputs
        self._scores = RowProduct(design.mT, outputs, (len(agents), outputs, -1))
        self._pull = RowProduct(design, outputs, (len(agents), -1))
        self._range: Tensor | None = None

    def scores(self, x: Tensor) -> Tensor:
        return self._scores(x)

    def pull(self, slopes: Tensor) -> Tensor:
        return self._pull(slopes)

    def pooled(self) -> DenseDesign:
        targets = self.targets.transpose(0, 1).flatten(1)[None]
        return DenseDesign(self.design.flatten(0, 1), targets, self.real.view(1, -1), self._outputs)

    def highest(self, weight: float, penalty: Tensor) -> Tensor:
        return self._eigenvalues(weight, penalty)[:, 1]

    def lowest(self, weight: float, penalty: Tensor) -> Tensor:
        return self._eigenvalues(weight, penalty)[:, 0]

    def to(self, device: torch.device, dtype: torch.dtype) -> DenseBatch:
        design, targets = self.design.to(device, dtype), self.targets.to(device, dtype)
        return DenseBatch(
            self.agents.to(device), design, targets, self.real.to(device), self._outputs
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy builds its own kernels: these point at this batch's memory."""
        return DenseBatch, (self.agents, self.design, self.targets, self.real, self._outputs)

    def _eigenvalues(self, weight: float, penalty: Tensor) -> Tensor:
        if self._range is None:  # A batch serves one problem, which always asks the same.
            self._range = gram_range(self.design, weight, penalty)
        return self._range


def pack(
    rows: Tensor, targets: Tensor, sizes: Tensor, intercept: bool, outputs: int
) -> list[Batch]:
    """`targets` has a row for each of `rows`."""
    sizes = sizes.to(rows.device)
    starts, width = sizes.cumsum(0) - sizes, rows.shape[1]
    batches: list[Batch] = []
    for agents in _similar(sizes):
        offsets = torch.arange(int(sizes[agents].max()), device=rows.device)
        real = offsets < sizes[agents, None]
        index = (starts[agents, None] + offsets) * real
        design = allocate(rows, *index.shape, width + intercept).fill_(1)
        whole = len(agents) == len(sizes) and real.all()
        design[..., :width] = rows.view(*index.shape, width) if whole else rows[index]
        design[~real] = 0
        batches.append(DenseBatch(agents, design, targets[index].mT.contiguous(), real, outputs))
    return batches


def _similar(sizes: Tensor) -> Iterator[Tensor]:
    left = torch.ones_like(sizes, dtype=torch.bool)
    while left.any():
        # A few rows of padding cost less than one more batched call.
        chosen = left & (sizes <= max(MAX_PADDING * int(sizes[left].min()), 4))
        yield chosen.nonzero().flatten()
        left &= ~chosen
