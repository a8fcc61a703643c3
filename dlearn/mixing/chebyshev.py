"""A mixer layer that makes one mix of several Chebyshev-weighted rounds."""

from functools import partial

from torch import Tensor

from dlearn.mixing.mixer import Mixer
from dlearn.topology.chebyshev import Chebyshev


class ChebyshevRounds(Mixer):
    below: Mixer

    def __init__(self, below: Mixer, polynomial: Chebyshev) -> None:
        self.below, self._polynomial = below, polynomial

    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        first_round = self.below.disagreement(step, rows)
        return self._polynomial.disagreement(partial(self.below.mix, step), first_round)
