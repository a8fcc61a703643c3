"""Which messages are lost, and how late the others come: a function of the seeds and the step."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

# They keep these draws apart from each other and from the outages', whose seed may be the same.
LOSS_DRAWS, DELAY_DRAWS = 0x1055, 0xDE1A
AT_ONCE = 16  # steps drawn together, since seeding a generator costs as much as a small mix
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
        return _draw(self, count, step // AT_ONCE)[step % AT_ONCE]


@lru_cache(maxsize=4)
def _draw(faults: Faults, count: int, block: int) -> np.ndarray:
    late = np.zeros((AT_ONCE, count), np.int16)
    if faults.delay:
        generator = np.random.default_rng([faults.delay_seed, DELAY_DRAWS, block])
        late = generator.integers(faults.delay + 1, size=late.shape, dtype=late.dtype)
    if faults.loss:
        generator = np.random.default_rng([faults.loss_seed, LOSS_DRAWS, block])
        late[generator.random(late.shape) < faults.loss] = faults.delay + 1
    late.flags.writeable = False
    return late
