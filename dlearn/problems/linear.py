"""A linear model with a convex loss, whose rows are split over agents."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
import torch.distributed as dist
from torch import Tensor

from dlearn.errors import InputError, check_number
from dlearn.problems import shards
from dlearn.problems.curvature import gram_range
from dlearn.problems.kernel import RowProduct
from dlearn.problems.objective import Objective, Operator
from dlearn.problems.shards import Batch
from dlearn.ranks import Ranks
from dlearn.ranks.placement import Placement


class Problem(Objective):
    """With N rows in all, agent i minimises f_i(w) = (n/N)·Σ_{its rows} loss + (l2/2)·‖w‖².

    The mean of the f_i is the pooled objective, however the rows are split.

    Args:
        features: one [rows, features] array per agent, in a list or stacked.
        targets: one [rows] array per agent.
        l2: the weight of the penalty.
        intercept: whether to fit one. It is the last coordinate of each output's weights.
        process_group: if given, these are only this rank's agents, and the other ranks hold the
            rest in rank order. Every rank must then make the same calls.
    """

    _penalises_intercept: ClassVar[bool]
    _loss_curvature: ClassVar[tuple[float, float]]  # the range of the loss's second derivative

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        self.l2, self.intercept = check_number("l2", l2), bool(intercept)
        ranks = Ranks(process_group)
        with ranks.together():
            rows, values, sizes = shards.read_rows(features, targets)
        self._columns = rows.shape[1] + self.intercept
        if self._columns == 0:
            raise InputError("there is nothing to fit: no features and no intercept")
        ranks.agree({"the problem": type(self).__name__, "l2": l2, "columns": self._columns})
        counts, row_counts = zip(*ranks.gather([len(sizes), len(rows)]), strict=True)
        self.placement = Placement(ranks, counts)
        self._scale = self.n / sum(row_counts)
        encoded = self._encode(values)
        self._outputs = encoded.shape[1]
        self.dimension = self._outputs * self._columns
        self._batches = shards.pack(rows, encoded, sizes, self.intercept)
        self._dtype = rows.dtype
        self._penalty = rows.new_full((self._columns,), self.l2)
        if self.intercept and not self._penalises_intercept:
            self._penalty[-1] = 0

    @property
    def L(self) -> Tensor:
        """For each agent here, a Lipschitz constant of its gradient."""
        return self._curvature[:, 1]

    @property
    def mu(self) -> Tensor:
        """For each agent here, a strong convexity constant of its objective."""
        return self._curvature[:, 0]

    def zeros(self) -> Tensor:
        return self._penalty.new_zeros(len(self.placement.held), self.dimension)

    def gradients(self, x: Tensor) -> Tensor:
        """Row i is ∇f_i at row i of x, which is [agents, dimension]."""
        if x.requires_grad or x.dtype is not self._dtype:
            x = x.detach().to(self._dtype)
        return self._gradients(x)

    def loss(self, w: Tensor) -> float:
        """The pooled objective at the single point w."""
        w = w.detach().to(self._penalty)
        [total] = self.placement.ranks.totals(self._total_loss(w))
        return total * self._scale / self.n + self._penalties.dot(w * w).item() / 2

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own kernels: these point at this problem's memory."""
        kernels = ("_products", "_penalties", "_gradients", "_moments")
        return {name: value for name, value in self.__dict__.items() if name not in kernels}

    def _encode(self, targets: Tensor) -> Tensor:
        """Checked targets, as [rows, outputs]."""
        return targets[:, None]

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        """[agents, outputs, rows] -> [agents, rows]."""
        raise NotImplementedError

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        """The derivative of the loss by the scores, which it may overwrite."""
        raise NotImplementedError

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        """The second derivative of the loss by the scores, as a product."""
        raise NotImplementedError

    def _total_loss(self, w: Tensor) -> float:
        """The sum of the losses of this process's rows."""
        total = 0.0
        for batch, (scores, _) in zip(self._batches, self._products, strict=True):
            losses = self._losses(scores(w.expand(len(batch.agents), -1)), batch.targets)
            total += losses.mul_(batch.real).sum().item()
        return total

    def hessians(self, x: Tensor) -> Operator:
        """v -> the matrix whose row i is ∇²f_i(x_i) v_i."""
        maps = []
        for batch, (scores, pull) in zip(self._batches, self._products, strict=True):
            bend = self._bend(scores(x[batch.agents]), batch.targets)
            maps.append(partial(self._through, scores, bend, pull))
        return self._by_batch(maps)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """A copy for taking gradients on another device, or in another precision."""
        if (device, dtype) == (self._penalty.device, self._penalty.dtype):
            return self
        moved = copy.copy(self)
        batches = [
            replace(
                batch,
                agents=batch.agents.to(device),
                design=batch.design.to(device, dtype),
                targets=batch.targets.to(device, dtype),
                real=batch.real.to(device),
            )
            for batch in self._batches
        ]
        vars(moved).update(_dtype=dtype, _penalty=self._penalty.to(device, dtype), _batches=batches)
        return moved

    @cached_property
    def _penalties(self) -> Tensor:
        return self._penalty.repeat(self._outputs)

    @cached_property
    def _products(self) -> list[tuple[RowProduct, RowProduct]]:
        """For each batch: from parameters to scores, and from slopes back to parameters."""
        return [
            (
                RowProduct(batch.design.mT, self._outputs, batch.targets.shape),
                RowProduct(batch.design, self._outputs, (len(batch.agents), -1)),
            )
            for batch in self._batches
        ]

    @cached_property
    def _gradients(self) -> Operator:
        """`gradients`, for an x that needs no conversion."""
        pairs = zip(self._batches, self._products, strict=True)
        return self._by_batch([self._gradient_map(batch, *products) for batch, products in pairs])

    def _gradient_map(self, batch: Batch, scores: Operator, pull: Operator) -> Operator:
        return partial(self._through, scores, partial(self._slopes, targets=batch.targets), pull)

    def _through(self, scores: Operator, middle: Operator, pull: Operator, x: Tensor) -> Tensor:
        """(n/N)·Aᵀ middle(A x) + penalty·x: the form of both a gradient and a Hessian product."""
        return pull(middle(scores(x))).mul_(self._scale).addcmul_(x, self._penalties)

    def _by_batch(self, maps: Sequence[Operator]) -> Operator:
        """One map for all the agents here, from one for each batch."""
        if len(maps) == 1:
            return maps[0]
        pairs = list(zip(maps, self._batches, strict=True))
        return lambda x: self._in_agent_order([one(x[batch.agents]) for one, batch in pairs])

    def _in_agent_order(self, parts: Sequence[Tensor]) -> Tensor:
        whole = parts[0].new_empty(len(self.placement.held), *parts[0].shape[1:])
        for batch, part in zip(self._batches, parts, strict=True):
            whole.index_copy_(0, batch.agents, part)
        return whole

    @cached_property
    def _curvature(self) -> Tensor:
        low, high = self._loss_curvature
        parts = [gram_range(b.design, high * self._scale, self._penalty) for b in self._batches]
        bounds = self._in_agent_order(parts)
        if low < high:  # The loss can be flat, and then only the penalty is left.
            bounds[:, 0] = self._penalty.min()
        return bounds
