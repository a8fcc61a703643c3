"""A linear model with a convex loss, whose rows are split over agents."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from dlearn.errors import InputError, check_number
from dlearn.problems import dense, shards
from dlearn.problems.batch import Batch
from dlearn.problems.newton.linear_share import LinearShare, Loss
from dlearn.problems.objective import Objective, Operator
from dlearn.problems.sparse import SparseBatch
from dlearn.sparse import SparseRows
from dlearn.transport import Processes, transport_of
from dlearn.transport.placement import Placement


class Problem(Objective):
    """With N rows in all, agent i minimises (n/N)·Σ_{its rows} loss + (l2/2)·‖w‖² + l1·‖w‖₁.

    The agents' mean is the pooled objective, however the rows are split.

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent.
        l2, l1: the weights of the penalties. l1 never acts on the intercept.
        intercept: whether to fit one. It is the last coordinate of each output's weights.
        process_group: if given, these are only this rank's agents, and the other ranks hold the
            rest in rank order. Every rank must then make the same calls.
    """

    penalize_intercept = False
    _steepest_loss: ClassVar[float]  # the largest second derivative of the loss
    _levels_off = False  # whether a row's loss can fall for ever
    _has_straight_parts = False
    _extra_targets = 0  # what `_encode` gives for each row, beyond a number for each output

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        l1: float = 0.0,
        process_group: Processes = None,
    ) -> None:
        self.l2, self.l1 = check_number("l2", l2), check_number("l1", l1)
        self.intercept = bool(intercept)
        transport = transport_of(process_group)
        read: list[Any] = []

        def read_own() -> list[int]:
            # A quadratic's dense rows are read once, into a Gram matrix.
            rows, values, sizes = shards.read_rows(features, targets, not self.quadratic)
            read.extend([rows, self._checked(values, sizes), sizes])
            return [len(sizes), len(rows), rows.shape[1] + self.intercept]

        facts = {
            "the problem": type(self).__name__,
            "l2": self.l2,
            "l1": self.l1,
            "penalize_intercept": self.penalize_intercept,
        }
        counts, row_counts, columns = zip(*transport.share(read_own, facts), strict=True)
        rows, values, sizes = read
        self._columns, self.rows = columns[transport.rank], sum(row_counts)
        if len(set(columns)) > 1:
            transport.agree({"columns": self._columns})
        if self._columns == 0:
            raise InputError("there is nothing to fit: no features and no intercept")
        self.placement = Placement(transport, counts)
        self._scale = self.n / self.rows
        encoded = self._encode(values)
        self.outputs = outputs = encoded.shape[1] - self._extra_targets
        self.dimension = outputs * self._columns
        self._batches: list[Batch]
        if isinstance(rows, SparseRows):
            self._batches = [SparseBatch(rows, encoded, sizes.tolist(), self.intercept, outputs)]
        else:
            self._batches = dense.pack(rows, encoded, sizes, self.intercept, outputs)
        self._dtype = values.dtype
        self._penalty = values.new_full((self._columns,), self.l2)
        if self.intercept and not self.penalize_intercept:
            self._penalty[-1] = 0

    @cached_property
    def L(self) -> Tensor:
        weight = self._steepest_loss * self._scale
        return self._in_agent_order([one.highest(weight, self._penalty) for one in self._batches])

    @cached_property
    def mu(self) -> Tensor:
        if not self.quadratic:  # The loss can be flat, and then only the penalty is left.
            return self._penalty.min().repeat(len(self.placement.held))
        bounds = [batch.lowest(self._scale, self._penalty) for batch in self._batches]
        return self._in_agent_order(bounds)

    @cached_property
    def l1_weights(self) -> Tensor:
        weights = self._penalty.new_full((self.outputs, self._columns), self.l1)
        if self.intercept:
            weights[:, -1] = 0
        return weights.flatten()

    def zeros(self) -> Tensor:
        return self._penalty.new_zeros(len(self.placement.held), self.dimension)

    def gradients(self, x: Tensor) -> Tensor:
        if x.requires_grad or x.dtype is not self._dtype:
            x = x.detach().to(self._dtype)
        return self._gradients(x)

    def hessians(self, x: Tensor) -> Operator:
        return self._products(x, self._bend)

    def _products(self, x: Tensor, bend_at: Callable[[Tensor, Tensor], Operator]) -> Operator:
        maps = []
        for batch in self._batches:
            own = x if len(self._batches) == 1 else x[batch.agents]
            bend = bend_at(batch.scores(own), batch.targets)
            maps.append(partial(self._through, batch, bend))
        return self._by_batch(maps)

    def smooth_loss(self, w: Tensor) -> float:
        [total] = self.placement.transport.totals(self._total_loss(w))
        return total * self._scale / self.n + self._penalties.dot(w * w).item() / 2

    def share(self) -> LinearShare:
        loss = Loss(
            self._losses,
            self._slopes,
            self._bend,
            self._suited_scores,
            quadratic=self.quadratic,
            has_straight_parts=self._has_straight_parts,
            levels_off=self._levels_off,
        )
        return LinearShare(
            [batch.pooled() for batch in self._batches],
            loss,
            self._penalty,
            portion=len(self.placement.held) / self.n,
            start=self.start()[0],
            flat=self.flat_direction(),
            rows=self.rows,
            intercept=self.intercept,
        )

    def loss(self, w: Tensor) -> float:
        return super().loss(w.detach().to(self._penalty))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        if (device, dtype) == (self._penalty.device, self._penalty.dtype):
            return self
        moved = copy.copy(self)
        moved.L = self.L  # found in full precision
        return moved._move(device, dtype)  # noqa: SLF001

    def _move(self, device: torch.device, dtype: torch.dtype) -> Self:
        self._dtype, self._penalty = dtype, self._penalty.to(device, dtype)
        self._batches = [batch.to(device, dtype) for batch in self._batches]
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own kernels: these point at this problem's memory."""
        kernels = ("l1_weights", "_penalties", "_gradients", "_moments")
        return {name: value for name, value in self.__dict__.items() if name not in kernels}

    def _checked(self, targets: Tensor, sizes: Tensor) -> Tensor:
        """What one rank can check and prepare on its own. `sizes` are its agents' rows."""
        return targets

    def _encode(self, targets: Tensor) -> Tensor:
        """As [rows, outputs]. Every rank calls it."""
        return targets[:, None]

    def _suited_scores(self, targets: Tensor) -> Tensor:
        """Scores near each row's target, at which Newton's method first looks at the loss."""
        return targets.clone()

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        """[groups, outputs, rows] -> [groups, rows]."""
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
        for batch in self._batches:
            losses = self._losses(batch.scores(w.expand(len(batch.agents), -1)), batch.targets)
            total += losses.mul_(batch.real).sum().item()
        return total

    @cached_property
    def _penalties(self) -> Tensor:
        return self._penalty.repeat(self.outputs)

    @cached_property
    def _gradients(self) -> Operator:
        """`gradients`, for an x that needs no conversion."""
        return self._by_batch([self._gradient_map(batch) for batch in self._batches])

    def _gradient_map(self, batch: Batch) -> Operator:
        return partial(self._through, batch, partial(self._slopes, targets=batch.targets))

    def _through(self, batch: Batch, middle: Operator, x: Tensor) -> Tensor:
        """(n/N)·Aᵀ middle(A x) + penalty·x: the form of both a gradient and a Hessian product."""
        slopes = middle(batch.scores(x))
        if slopes.numel() < x.numel():  # Scale whichever is shorter.
            return batch.pull(slopes.mul_(self._scale)).addcmul_(x, self._penalties)
        return batch.pull(slopes).mul_(self._scale).addcmul_(x, self._penalties)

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
