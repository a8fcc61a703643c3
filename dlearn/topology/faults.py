"""Which messages are lost, and how late the others come: a function of the seeds and the step."""

from typing import NamedTuple

import numpy as np

# They keep these draws apart from each other and from the outages', whose seed may be the same.
LOSS_DRAWS, DELAY_DRAWS = 0x1055, 0xDE1A
# The share of a link's running total that is taken off each message: see mixing/faulty.py.
# With less, dense graphs mix more slowly, and with more, sparse ones do.
PAYBACK = 0.25


class Faults(NamedTuple):
    """They strike each way of a link on its own, and the sender does not learn of them."""

    loss: float = 0.0  # the chance that a message never arrives
    loss_seed: int = 0
    delay: int = 0  # the most steps that it is late by
    delay_seed: int = 0

    @property
    def mean_age(self) -> float:
        """How many steps old the newest message on a link is, on average."""
        has_come = (1 - self.loss) * np.arange(1, self.delay + 2) / (self.delay + 1)
        is_older = np.cumprod(1 - has_come)
        return float(is_older.sum() + is_older[-1] * self.loss / (1 - self.loss))

    @property
    def slowdown(self) -> float:
        """How many rounds it takes to mix as far as one without faults, on a slow graph."""
        return 1 + PAYBACK * self.mean_age

    def lateness(self, count: int, step: int) -> np.ndarray:
        """For each of the `count` messages of this step, its delay; `delay` + 1 if it is lost."""
        late = np.zeros(count, np.int64)
        if self.delay:
            generator = np.random.default_rng([self.delay_seed, DELAY_DRAWS, step])
            late = generator.integers(self.delay + 1, size=count)
        if self.loss:
            generator = np.random.default_rng([self.loss_seed, LOSS_DRAWS, step])
            late[generator.random(count) < self.loss] = self.delay + 1
        return late
