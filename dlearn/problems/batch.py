"""Batch: the rows of some agents, as the two products that a linear model needs."""

from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from dlearn.problems.design import Design


class Batch(ABC):
    """Scores are [groups, outputs, rows]; the batch decides how it groups its rows.

    So are targets, though a loss may keep more than one number for each score there.
    """

    agents: Tensor  # among those of this process
    targets: Tensor
    real: Tensor  # [groups, rows], False on padding

    @abstractmethod
    def scores(self, x: Tensor) -> Tensor:
        """A x, from a row of parameters for each of `agents`."""

    @abstractmethod
    def pull(self, slopes: Tensor) -> Tensor:
        """Aᵀ slopes, as a row of parameters for each of `agents`."""

    @abstractmethod
    def pooled(self) -> Design:
        """The same rows, for agents that all stand at one point."""

    @abstractmethod
    def highest(self, weight: float, penalty: Tensor) -> Tensor:
        """For each agent, the largest eigenvalue of weight·AᵀA + diag(penalty), or just above."""

    @abstractmethod
    def lowest(self, weight: float, penalty: Tensor) -> Tensor:
        """For each agent, a lower bound on the eigenvalues of the same matrix."""

    @abstractmethod
    def to(self, device: torch.device, dtype: torch.dtype) -> Self: ...
