"""A mixer layer that makes one mix of several, each with the next weights."""

from torch import Tensor

from dlearn.mixing.mixer import Mixer


class RepeatedRounds(Mixer):
    """Step k takes the graph's weights number k·count to (k + 1)·count − 1."""

    below: Mixer

    def __init__(self, below: Mixer, count: int) -> None:
        self.below, self._count = below, count

    def begin(self, step: int, subject: str) -> None:
        self.below.begin(step * self._count, subject)

    def mix(self, step: int, rows: Tensor) -> Tensor:
        for turn in range(step * self._count, (step + 1) * self._count):
            rows = self.below.mix(turn, rows)
        return rows

    def mix_in_place(self, step: int, rows: Tensor) -> None:
        for turn in range(step * self._count, (step + 1) * self._count):
            self.below.mix_in_place(turn, rows)

    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        removed = self.below.disagreement(step * self._count, rows)
        for turn in range(step * self._count + 1, (step + 1) * self._count):
            removed += self.below.disagreement(turn, rows - removed)
        return removed
