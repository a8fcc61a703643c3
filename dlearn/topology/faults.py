"""Which messages are lost, and how late the others come: a function of the seeds and the step."""

from typing import NamedTuple

import numpy as np

# They keep these draws apart from each other and from the outages', whose seed may be the same.
LOSS_DRAWS, DELAY_DRAWS = 0x1055, 0xDE1A


class Faults(NamedTuple):
    """They strike each way of a link on its own, and the sender does not learn of them."""

    loss: float = 0.0  # the chance that a message never arrives
    loss_seed: int = 0
    delay: int = 0  # the most steps that it is late by
    delay_seed: int = 0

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
