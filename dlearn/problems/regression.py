"""Regression losses. Their intercept is not penalised."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dlearn.errors import InputError, check_number
from dlearn.problems.batch import Batch
from dlearn.problems.curvature import gram
from dlearn.problems.dense import DenseBatch
from dlearn.problems.kernel import RowProduct
from dlearn.problems.linear import Operator, Problem
from dlearn.transport import Processes

MAX_MOMENT_COLUMNS = 256


class Ridge(Problem):
    """Least squares: the loss of a residual r is ½r².

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent.
        l2, l1: the weights of (l2/2)·‖w‖² and l1·‖w‖₁, beside the mean loss of all agents' rows.
        intercept: whether to fit one. It comes last in w, and has no penalty.
        process_group: if given, these are only this rank's agents.

    >>> from dlearn import Newton, Topology, solve
    >>> line = Ridge([[[0.0], [1.0]], [[2.0]]], [[1.0, 3.0], [5.0]], l2=0)
    >>> solve(line, Topology.path(2), algorithm=Newton).x[0].round(decimals=4).tolist()
    [2.0, 1.0]
    """

    _steepest_loss = 1.0
    quadratic = True

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets)[:, 0].square_().div_(2)

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return lambda change: change

    def _total_loss(self, w: Tensor) -> float:
        if self._moments is not None and w.dtype == torch.float64:
            square, cross, at_zero = self._moments
            total = at_zero + w.dot(torch.addmv(cross, square, w, beta=-1, alpha=0.5)).item()
            if total > 1e-4 * at_zero:  # Below that, too many digits have cancelled.
                return total
        return super()._total_loss(w)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, float] | None:
        """AᵀA, Aᵀb and ½bᵀb over all rows here, which give the loss without a pass over them."""
        batches = [one for one in self._batches if isinstance(one, DenseBatch)]
        if self._columns > MAX_MOMENT_COLUMNS or not batches:
            return None
        pairs = [
            (one.design.flatten(0, 1), (one.targets[:, 0] * one.real).flatten()) for one in batches
        ]
        square = torch.stack([a.T @ a for a, _ in pairs]).sum(0)
        cross = torch.stack([b @ a for a, b in pairs]).sum(0)
        return square, cross, sum(b.dot(b).item() for _, b in pairs) / 2

    def _gradient_map(self, batch: Batch) -> Operator:
        """The gradient is affine. A stored Hessian beats two passes over the rows, unless wide."""
        if not isinstance(batch, DenseBatch) or self._columns > 2 * batch.design.shape[1]:
            return super()._gradient_map(batch)
        at_zero = torch.bmm(batch.targets, batch.design).mul_(-self._scale)
        hessians = gram(batch.design, self._scale, self._penalty)
        return RowProduct(hessians, 1, (len(hessians), self._columns), at_zero)


class Huber(Problem):
    """Robust regression: ½r² while |r| ≤ threshold, and threshold·(|r| − threshold/2) beyond.

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent.
        l2, l1: the weights of (l2/2)·‖w‖² and l1·‖w‖₁, beside the mean loss of all agents' rows.
        intercept: whether to fit one. It comes last in w, and has no penalty.
        threshold: in the targets' units.
        process_group: if given, these are only this rank's agents.

    >>> from dlearn import Newton, Topology, solve
    >>> level = Huber([[[], []], [[], []]], [[1.0, 2.0], [3.0, 100.0]], threshold=2)
    >>> solve(level, Topology.path(2), algorithm=Newton).x[0].round(decimals=4).tolist()
    [2.6667]
    """

    _steepest_loss = 1.0
    _has_straight_parts = True

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        threshold: float = 1.0,
        l1: float = 0.0,
        process_group: Processes = None,
    ) -> None:
        self.threshold = check_number("threshold", threshold)
        if self.threshold == 0:
            raise InputError("threshold must be above 0")
        super().__init__(features, targets, l2, intercept, l1=l1, process_group=process_group)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.huber_loss(scores, targets, reduction="none", delta=self.threshold)[:, 0]

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sub_(targets).clamp_(-self.threshold, self.threshold)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return ((scores - targets).abs_() <= self.threshold).to(scores.dtype).mul
