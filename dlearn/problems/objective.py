"""Objective: what the solver and `lr="auto"` may ask of a convex problem."""

from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from dlearn.problems.lasso import minimise_with_l1
from dlearn.problems.newton.descent import Outcome, descend
from dlearn.problems.newton.share import Share
from dlearn.problems.optimum import Operator, minimise
from dlearn.transport.interface import collective_property
from dlearn.transport.placement import Placement


class Objective(ABC):
    """The mean of one smooth convex f_i per agent, plus l1·‖w‖₁.

    A matrix has a row for each agent here. With several processes, every rank makes the same calls.
    """

    placement: Placement
    dimension: int  # the number of parameters of one agent
    l2: float  # above 0 it vouches for a single minimiser
    l1: float = 0.0
    rows = 0  # of all agents, if it is a linear model
    has_global_bound = True  # whether `L` holds everywhere
    quadratic = False  # whether the Hessians are the same everywhere
    fault: str | None = None  # what it has seen that might explain a divergence

    @abstractmethod
    def zeros(self) -> Tensor:
        """A matrix with the objective's dtype and device."""

    @abstractmethod
    def gradients(self, x: Tensor) -> Tensor:
        """Row i is ∇f_i at row i of x."""

    @abstractmethod
    def hessians(self, x: Tensor) -> Operator:
        """v -> the matrix whose row i is ∇²f_i(x_i) v_i."""

    @abstractmethod
    def smooth_loss(self, w: Tensor) -> float:
        """The mean of the f_i at the single point w."""

    @property
    @abstractmethod
    def L(self) -> Tensor:
        """For each agent here, a Lipschitz constant of its gradient."""

    @property
    @abstractmethod
    def mu(self) -> Tensor:
        """For each agent here, a strong convexity constant of its objective."""

    @abstractmethod
    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """The same objective, on another device or in another precision."""

    @property
    def n(self) -> int:
        """The number of agents of the job."""
        return self.placement.n

    @property
    def l1_weights(self) -> Tensor:
        """The weight of each parameter's absolute value."""
        return self.zeros()[0] + self.l1

    def start(self) -> Tensor:
        """The matrix at which runs start."""
        return self.zeros()

    def share(self) -> Share | None:
        """This process's part in the sums of Newton's method; None if it cannot give one."""
        return None

    def flat_direction(self) -> Tensor:
        """A direction along which no f_i changes, so that runs never move; or else zero."""
        return self.zeros()[0]

    def check(self, x: Tensor) -> None:  # noqa: B027
        """Raise if the f_i are not what they must be at x."""

    def notice(self, w: Tensor) -> str | None:
        """What a user should know of the minimiser w, if anything."""
        return None

    def loss(self, w: Tensor) -> float:
        """The pooled objective at the single point w."""
        penalty = self.l1_weights.dot(w.abs().to(self.l1_weights)).item() if self.l1 else 0.0
        return self.smooth_loss(w) + penalty

    def prox(self, x: Tensor, lr: Tensor | float) -> Tensor:
        """Shrink x towards zero, in place, as the l1 penalty does in a step of `lr`."""
        reach = lr * self.l1_weights
        return x.sub_(x.clamp(-reach, reach))

    def slope(self, w: Tensor, gradient: Tensor) -> Tensor:
        """What vanishes at the optimum: the pooled gradient at w, or its prox-gradient map."""
        if not self.l1:
            return gradient
        return (w - self.prox(w - self._safe_step * gradient, self._safe_step)) / self._safe_step

    def pooled_slope(self, x: Tensor, g: Tensor) -> Tensor:
        """`slope`, from the means of the agents' points and gradients."""
        return self.slope(*self.placement.means(x, g)) if self.l1 else self.placement.mean(g)

    def zeroed(self, x: Tensor) -> Tensor:
        """x near the optimum, with true zeros wherever a step on the pooled data puts them."""
        if not self.l1:
            return x
        w, step = self.placement.mean(x), self._safe_step
        return x * (self.prox(w - step * self.pooled(self.gradients, w), step) != 0)

    def optimum(self) -> Tensor | None:
        """The minimiser of the pooled objective; None if there is none, or more than one."""
        return self._optimum

    def runaway(self) -> Tensor | None:
        """A direction in which an unpenalised linear model's loss falls for ever, if it does."""
        if self.l1 or self.l2 or not self.rows:
            return None
        share = self.share()
        return self._descent.runaway if share and share.may_run_off else None

    def everywhere(self, w: Tensor) -> Tensor:
        """The matrix that gives w to each agent."""
        return w.expand(len(self.placement.held), -1).contiguous()

    def pooled(self, per_agent: Operator, w: Tensor) -> Tensor:
        """The mean over all agents of `per_agent`, when each of them is given w."""
        return self.placement.mean(per_agent(self.everywhere(w)))

    @collective_property
    def _safe_step(self) -> float:
        return 1 / (self.placement.mean(self.L).item() or 1)

    @collective_property
    def _descent(self) -> Outcome:
        share = self.share()
        assert share is not None
        return descend(share, self.placement.transport)

    @collective_property
    def _optimum(self) -> Tensor | None:
        share = self.share() if self.rows and not self.l1 else None
        if share and share.has_hessian:
            return self._descent.optimum
        # Without a Hessian, conjugate gradients reach full precision sooner than L-BFGS does.
        flat = self.flat_direction()  # A penalty along it picks one of the equal minimisers.

        def loss(w: Tensor) -> float:
            return self.smooth_loss(w) + flat.dot(w).item() ** 2 / 2

        def gradient(w: Tensor) -> Tensor:
            return self.pooled(self.gradients, w) + flat.dot(w) * flat

        def hessian(w: Tensor) -> Operator:
            per_agent = self.hessians(self.everywhere(w))
            return lambda v: self.pooled(per_agent, v) + flat.dot(v) * flat

        if self.l1:
            return minimise_with_l1(loss, gradient, hessian, self.l1_weights, self.l2 > 0)
        return minimise(loss, gradient, hessian, torch.zeros_like(flat), self.l2 > 0)
