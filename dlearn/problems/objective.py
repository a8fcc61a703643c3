"""Objective: what the solver and `lr="auto"` may ask of a convex problem."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from dlearn.problems.optimum import Operator, minimise
from dlearn.ranks.placement import Placement


class Objective(ABC):
    """The mean of one smooth convex f_i per agent. A matrix has a row for each agent here.

    With several processes, every rank makes the same calls.
    """

    placement: Placement
    dimension: int  # the number of parameters of one agent
    l2: float  # above 0 it vouches for a single minimiser
    quadratic = False  # whether the Hessians are the same everywhere

    @abstractmethod
    def zeros(self) -> Tensor:
        """The matrix at which runs start. It has the objective's dtype and device."""

    @abstractmethod
    def gradients(self, x: Tensor) -> Tensor:
        """Row i is ∇f_i at row i of x."""

    @abstractmethod
    def hessians(self, x: Tensor) -> Operator:
        """v -> the matrix whose row i is ∇²f_i(x_i) v_i."""

    @abstractmethod
    def loss(self, w: Tensor) -> float:
        """The pooled objective at the single point w."""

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

    def optimum(self) -> Tensor | None:
        """The minimiser of the pooled objective; None if there is none, or more than one."""
        return self._optimum

    def everywhere(self, w: Tensor) -> Tensor:
        """The matrix that gives w to each agent."""
        return w.expand(len(self.placement.held), -1).contiguous()

    def pooled(self, per_agent: Operator, w: Tensor) -> Tensor:
        """The mean over all agents of `per_agent`, when each of them is given w."""
        return self.placement.mean(per_agent(self.everywhere(w)))

    @cached_property
    def _optimum(self) -> Tensor | None:
        def hessian(w: Tensor) -> Operator:
            per_agent = self.hessians(self.everywhere(w))
            return lambda v: self.pooled(per_agent, v)

        return minimise(
            self.loss,
            lambda w: self.pooled(self.gradients, w),
            hessian,
            self.zeros()[0],
            strongly_convex=self.l2 > 0,
        )
