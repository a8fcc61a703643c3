"""Share: what one process adds to the sums that Newton's method runs on."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

# "loss", "gradient" and "hessian" add up to those of the pooled objective. Whatever has two
# dimensions is symmetric.
Sums = dict[str, Tensor]

MAX_HESSIAN = 2000  # parameters: a message of 16 MB


class Share(ABC):
    """Its attributes are the same on every rank."""

    start: Tensor
    flat: Tensor  # a direction of length 1 that changes nothing, or else zero
    has_hessian: bool  # or else the method is L-BFGS
    keeps_hessian = False  # whether one is so dear that it should serve for several steps
    quadratic = False
    may_run_off = False  # whether the loss may fall for ever
    may_alias = False  # whether what the first Hessian cannot see changes no loss anywhere
    rows = 0  # of the job, if it is a linear model
    outputs = 1
    intercept = False

    @abstractmethod
    def opening(self) -> Sums:
        """At `start`. A linear model adds its columns' "moments", and a "guess" at H·optimum."""

    @abstractmethod
    def at(self, w: Tensor, step: Tensor, hessian: bool, softness: float) -> Sums:
        """At w, which `step` led to. If the loss may run off, "movement" says how far that was.

        Where a loss is straight, `softness` is the share of its secant's curvature that it gets.
        """

    def scale(self, opening: Sums) -> Tensor:
        """For L-BFGS: what brings the parameters to one size, from the job's `opening` sums."""
        return torch.ones_like(self.start)

    def centred(self, centre: Tensor) -> Share:
        """The same, for features less `centre`, where the intercepts make up for it."""
        raise NotImplementedError

    def uncentred(self, w: Tensor) -> Tensor:
        """The objective's own parameters, from those here. It is linear, and takes rows too."""
        return w


def packed(sums: Sums) -> Tensor:
    """One vector, with a triangle for each symmetric matrix."""
    return torch.cat(
        [one[_upper(one)] if one.ndim == 2 else one.flatten() for one in sums.values()]
    )


def unpacked(vector: Tensor, like: Sums) -> Sums:
    sums = {}
    for name, one in like.items():
        size = len(one) * (len(one) + 1) // 2 if one.ndim == 2 else one.numel()
        part, vector = vector[:size], vector[size:]
        if one.ndim == 2:
            upper = torch.zeros_like(one).masked_scatter_(_upper(one), part)
            part = upper + upper.triu(1).T
        sums[name] = part.reshape(one.shape).clone()
    return sums


def _upper(matrix: Tensor) -> Tensor:
    return torch.ones_like(matrix, dtype=torch.bool).triu_()
