"""Regression losses. Their intercept is not penalised."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

from dlearn.errors import InputError, check_number
from dlearn.problems.base import Operator, Problem
from dlearn.problems.curvature import gram
from dlearn.problems.kernel import RowProduct
from dlearn.problems.shards import Batch


class Ridge(Problem):
    """Least squares: the loss of a residual r is ½r². See `Problem` for the arguments."""

    _penalises_intercept = False
    _loss_curvature = (1.0, 1.0)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets)[:, 0].square_().div_(2)

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return lambda change: change

    def _gradient_map(self, batch: Batch, scores: Operator, pull: Operator) -> Operator:
        """The gradient is affine. A stored Hessian beats two passes over the rows, unless wide."""
        agents, rows, columns = batch.design.shape
        if columns > 2 * rows:
            return super()._gradient_map(batch, scores, pull)
        at_zero = torch.bmm(batch.targets, batch.design).mul_(-self._scale)
        hessians = gram(batch.design, self._scale, self._penalty)
        return RowProduct(hessians, 1, (agents, columns), at_zero)


class Huber(Problem):
    """Robust regression: ½r² while |r| ≤ threshold, and threshold·(|r| − threshold/2) beyond."""

    _penalises_intercept = False
    _loss_curvature = (0.0, 1.0)

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        threshold: float = 1.0,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        self.threshold = check_number("threshold", threshold)
        if self.threshold == 0:
            raise InputError("threshold must be above 0")
        super().__init__(features, targets, l2, intercept, process_group=process_group)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.huber_loss(scores, targets, reduction="none", delta=self.threshold)[:, 0]

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sub_(targets).clamp_(-self.threshold, self.threshold)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return ((scores - targets).abs_() <= self.threshold).to(scores.dtype).mul
