"""Several gossip rounds, weighted so that together they mix as fast as any polynomial of W."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dlearn.topology.spectrum import Spectrum


@dataclass(frozen=True)
class Chebyshev:
    """The polynomial of degree `rounds` that is 1 at 1 and smallest on the spectrum of W."""

    rounds: int
    base: Spectrum

    @property
    def _centre(self) -> float:
        return (self.base.highest + self.base.lowest) / 2

    @property
    def _radius(self) -> float:
        return (self.base.highest - self._centre) / (1 - self._centre)

    @property
    def spectrum(self) -> Spectrum:
        if self._radius <= 0:
            return Spectrum(0.0, 0.0)
        delta = 1 / math.cosh(min(self.rounds * math.acosh(1 / self._radius), 700))
        return Spectrum(-delta, delta)

    def disagreement(self, gossip: Callable[[Tensor], Tensor], first_round: Tensor) -> Tensor:
        """(I − polynomial(W)) x, from `first_round` = (I − W) x and the remaining rounds.

        `gossip` multiplies by W, and returns a new tensor.
        """
        stretch, radius = 1 / (1 - self._centre), self._radius
        first = first_round * stretch
        older, latest, weight = torch.zeros_like(first), first, 2.0
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - radius**2 * weight / 4)
            centred = gossip(latest).lerp_(latest, 1 - stretch)
            older, latest = latest, centred.add_(first).lerp_(older, 1 - weight)
        return latest
