"""Search: from the sums at one point to the next point. One agent runs it for all."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dlearn.problems.newton.curvature import (
    InverseHessian,
    far_centre,
    split_directions,
    without_constants,
)
from dlearn.problems.newton.share import Share, Sums

STATUSES = (None, "converged", "no_optimum", "diverged")
FAR = 100  # deviations between a column's mean and zero, at which a Hessian has lost four digits
# A kept Hessian serves while each step cuts the decrement to this share.
KEEP = 0.1
# There is no optimum if so many steps in a row each move the scores by this sum of squares, and
# yet promise no more than this log-likelihood. Near an optimum, steps shrink with their gain.
STRIKES, MOVEMENT, GAIN = 3, 1e-2, 1e-6
STALLS = 3  # steps that gain nothing, after which rounding lets it come no closer


class Order(NamedTuple):
    """What all agents are told after a sum."""

    point: Tensor  # where to take the next; or, if `recentre`, it begins with the columns' centre
    loss: float
    gradient_norm: float  # relative to the first
    status: str | None = None
    accepted: bool = False  # whether the last point is the best so far
    recentre: bool = False
    hessian: bool = False  # whether the next sum has one
    softness: float = 0.1

    def packed(self) -> Tensor:
        head = [*self[1:3], STATUSES.index(self.status), *self[4:]]
        return torch.cat([self.point.new_tensor(head), self.point])

    @classmethod
    def unpacked(cls, vector: Tensor) -> Order:
        head, point = vector[: len(cls._fields) - 1], vector[len(cls._fields) - 1 :]
        loss, norm, status, accepted, recentre, hessian, softness = head.tolist()
        flags = bool(accepted), bool(recentre), bool(hessian)
        return cls(point, loss, norm, STATUSES[int(status)], *flags, softness)


@dataclass
class Search:
    """The loss and the gradient are those of the best point so far."""

    loss: float
    gradient: Tensor
    inverse: InverseHessian
    sizes: Tensor  # of each parameter's column
    first_norm: float
    first_scale: float = 0.0  # of the loss
    decrement: float = math.inf  # −g·p: twice what the next full step promises
    is_full_step: bool = True
    softness: float = 0.1
    strikes: int = 0
    stalls: int = 0

    @classmethod
    def open(
        cls, share: Share, sums: Sums, centre: Tensor | None, tol: float
    ) -> tuple[Search | None, Order]:
        """There is no search yet if the columns must be centred first, or the sums overflow."""
        x, loss, gradient = share.start, sums["loss"].item(), sums["gradient"]
        if not _finite(sums):
            return None, Order(x, loss, 1.0, "diverged")
        moments = sums["moments"][0] if share.rows else torch.ones_like(x).expand(2, -1)
        if share.intercept and centre is None:
            centre_now = far_centre(moments, FAR if share.has_hessian else 2)
            if centre_now.any():
                return None, Order(centre_now.repeat(share.outputs), loss, 1.0, recentre=True)
        if share.has_hessian:
            hessian, basis = sums["hessian"], None
            if share.may_alias:
                basis = split_directions(without_constants(hessian, moments, centre), share.rows)[0]
            inverse = InverseHessian.of(hessian, basis)
        else:
            scale = share.scale(sums)
            norm = (gradient * scale).norm().item() or 1
            # The first step's tangent ends at a loss of zero, if that is known to be the least.
            inverse = InverseHessian(scale * (abs(loss) if share.rows else norm) ** 0.5 / norm)
        sizes = moments[1].sqrt().repeat(share.outputs)
        search = cls(loss, gradient, inverse, sizes, gradient.norm().item())
        step = search.direction(share, gradient)
        search.decrement = -gradient.dot(step).item()
        search.first_scale = max(abs(loss), search.decrement)
        if "guess" in sums:
            guess = search.direction(share, sums["hessian"] @ x - sums["guess"])
            step = guess if gradient.dot(guess) < 0 else step
        status = "converged" if tol and search.decrement <= 1e-28 * search.first_scale else None
        return search, search.order(
            x + step, status, True, share.has_hessian and not share.quadratic
        )

    def judge(self, share: Share, sums: Sums, x: Tensor, trial: Tensor, tol: float) -> Order:
        """`sums` were taken at `trial`, and x is the best point before it."""
        step, loss, gradient = trial - x, sums["loss"].item(), sums["gradient"]
        promised, slope = -self.gradient.dot(step).item(), gradient.dot(step).item()
        # Near the end the losses differ by less than their rounding, and the slope must decide.
        is_flat = promised <= 1e-10 * self._scale(1e-8) and slope <= 0.9 * promised
        if not (_finite(sums) and (loss <= self.loss - 1e-4 * promised or slope <= 0 or is_flat)):
            self.is_full_step, self.softness = False, min(10 * self.softness, 1.0)
            return self.order(x + step / 4, None, False, share.has_hessian and not share.quadratic)

        was_cut_short = share.may_run_off and self.inverse.is_damped  # It proves no optimum near.
        if "hessian" in sums:
            self.inverse = InverseHessian.of(sums["hessian"], self.inverse.basis)
        else:
            self.inverse.learn(step, gradient - self.gradient)
        if self.is_full_step:
            self.softness = max(self.softness / 10, 1e-12)
        self.loss, self.gradient, self.is_full_step = loss, gradient, True
        ahead, before = self.direction(share, gradient), self.decrement
        self.decrement = -gradient.dot(ahead).item()

        is_moving = share.may_run_off and sums["movement"].item() >= MOVEMENT
        # Without rows, a loss has no unit but its own first size.
        gain = promised * share.rows if share.rows else 1e3 * promised / (self.first_scale or 1)
        is_endless = step.norm().item() > 1e12 and slope <= (1e-9 - 1) * promised
        self.strikes = self.strikes + 1 if is_moving and (gain <= GAIN or is_endless) else 0
        if tol and self.strikes >= STRIKES:
            reach = ahead.abs() * self.sizes
            return self.order(
                trial + ahead * (reach > 1e-5 * reach.max()), "no_optimum", True, True
            )
        self.stalls += before / 2 <= self.decrement <= 1e-20 * self._scale(1e-8)
        is_at_rest = not is_moving and (self.stalls >= STALLS or not was_cut_short)
        status = "converged" if tol and is_at_rest and self._is_there(tol) else None
        serves_on = share.quadratic or (share.keeps_hessian and self.decrement <= KEEP * before)
        return self.order(trial + ahead, status, True, share.has_hessian and not serves_on)

    def direction(self, share: Share, gradient: Tensor) -> Tensor:
        step = self.inverse.times(gradient).neg_()
        return step.sub_(share.flat, alpha=share.flat.dot(step).item())

    def order(self, point: Tensor, status: str | None, accepted: bool, hessian: bool) -> Order:
        norm = self.gradient.norm().item() / (self.first_norm or 1)
        return Order(point, self.loss, norm, status, accepted, False, hessian, self.softness)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Search:
        return cls(**{**state, "inverse": InverseHessian(**state["inverse"])})

    def _is_there(self, tol: float) -> bool:
        """The decrement is free of units, so it sees the small columns that the gradient misses."""
        is_level = self.gradient.norm().item() <= tol * self.first_norm
        is_close = self.decrement <= tol**1.5 * self._scale(tol)
        return (is_level and is_close) or self.stalls >= STALLS

    def _scale(self, floor: float) -> float:
        return max(abs(self.loss), floor * self.first_scale)


def _finite(sums: Sums) -> bool:
    return all(math.isfinite(one.sum().item()) for one in sums.values())
