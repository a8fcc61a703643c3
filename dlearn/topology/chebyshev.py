"""Several gossip rounds, weighted so that together they mix as fast as any polynomial of W."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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

    def apply(self, gossip: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """`gossip` makes one round, and returns a new tensor."""
        stretch, radius = 1 / (1 - self._centre), self._radius

        def centred(rows: Tensor) -> Tensor:
            return gossip(rows).lerp_(rows, 1 - stretch)

        older, rows, weight = rows, centred(rows), 2.0
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - radius**2 * weight / 4)
            older, rows = rows, centred(rows).lerp_(older, 1 - weight)
        return rows
