"""What `lr="auto"` must know of an algorithm: how to get from curvatures to steps."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Curvature(NamedTuple):
    local: np.ndarray  # the largest eigenvalue of each agent's Hessian
    lowest: float  # the pooled Hessian's smallest, of those that the gradient lies along
    highest: float  # and its largest


class Plan(NamedTuple):
    steps: np.ndarray  # one for each agent of the job
    decay: float  # the share of the agents' disagreement that one step removes


class StepModel(ABC):
    """One algorithm on one network."""

    # If not, the steps are planned once, for the global bounds.
    follows_curvature = True
    accelerated = False  # whether the algorithm needs a momentum
    agile = False  # whether it bears restarts, and a new momentum every few steps

    @abstractmethod
    def plan(self, curvature: Curvature, room: float) -> Plan:
        """The fastest steps that stay stable when they are made `room` times longer."""

    def momentum(self, lowest: float, steps: np.ndarray) -> float:
        """The β for these steps, where the flattest direction has the curvature `lowest`."""
        return 0.0


def snap(values: np.ndarray | float) -> np.ndarray:
    """The nearest power of 2^(1/32), so that the order of a sum cannot change a step size."""
    with np.errstate(divide="ignore"):
        return np.exp2(np.round(32 * np.log2(np.maximum(values, 0))) / 32)
