"""Several gossip rounds, weighted so that together they mix as fast as any polynomial of W."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dlearn.topology.spectrum import Spectrum

MOST_COARSE_ROUNDS = 40  # Their noise still adds up.


def enough_rounds(delta: float) -> int:
    return math.ceil(1 / math.sqrt(1 - delta) - 1e-9)


@dataclass(frozen=True)
class Chebyshev:
    """The polynomial of degree `rounds` that is 1 at 1 and smallest on the spectrum of W.

    If `positive`, it is blended with the identity just enough to have no negative eigenvalue.
    """

    rounds: int
    base: Spectrum
    positive: bool = False

    @property
    def _centre(self) -> float:
        return (self.base.highest + self.base.lowest) / 2

    @property
    def _radius(self) -> float:
        return (self.base.highest - self._centre) / (1 - self._centre)

    @property
    def _ripple(self) -> float:
        if self._radius <= 0:
            return 0.0
        return 1 / math.cosh(min(self.rounds * math.acosh(1 / self._radius), 700))

    @property
    def spectrum(self) -> Spectrum:
        ripple = self._ripple
        return (
            Spectrum(0.0, 2 * ripple / (1 + ripple)) if self.positive else Spectrum(-ripple, ripple)
        )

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
        return latest.div_(1 + self._ripple) if self.positive else latest


def rounds_to_leave(spectrum: Spectrum, left: float) -> int:
    """The lowest degree that leaves at most `left` of a disagreement."""
    degrees = itertools.count(1)
    return next(one for one in degrees if Chebyshev(one, spectrum).spectrum.delta <= left)


def coarse_polynomial(spectrum: Spectrum, left: float) -> Chebyshev:
    """For messages of few bits: the lowest degree that leaves at most `left` of a disagreement.

    The rounds amplify noise mostly at the low end of their interval. So this one is twice as
    wide as it need be, and W has no eigenvalue there.
    """
    wide = Spectrum(2 * spectrum.lowest - 1, spectrum.highest)
    for rounds in range(1, MOST_COARSE_ROUNDS):
        polynomial = Chebyshev(rounds, wide, positive=True)
        if polynomial.spectrum.delta <= left:
            return polynomial
    return Chebyshev(MOST_COARSE_ROUNDS, wide, positive=True)
