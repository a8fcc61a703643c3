"""Tells a run that is settling from one that oscillates or blows up."""

import math
from dataclasses import dataclass
from enum import Enum, auto

# A run is blowing up if one step, or its mean step, is this many times the calmest one. Single
# steps vary widely when links come and go.
WILD_STEP, WILD_MEAN = 1000.0, 30.0
# Speed must fall by this factor to count as progress.
CALMER = 0.5
# A run that covers at least this share of its path is travelling, not oscillating.
STRAIGHT = 0.25


class Verdict(Enum):
    SOUND = auto()
    UNDECIDED = auto()
    UNSTABLE = auto()


@dataclass
class Watchdog:
    """Judges by speed, the length of one step of all the agents: at a limit it falls to zero."""

    calmest: float  # the speed of the last progress, and at first that of the first step
    since: int = 0  # the step of the last verdict other than UNDECIDED
    patience: float = math.inf  # how many steps may pass without progress

    def expect(self, decay: float) -> None:
        """Wait as long as an error that loses this share per step takes to shrink 20 times."""
        self.patience = 16 + 3 / decay

    def judge(
        self,
        step: int,
        speed: float,
        distance: float,
        noise: float,
        inertia: float = 1,
        jolt: float = 1,
    ) -> Verdict:
        """`distance` is from the last sound point, and `noise` the speed of mere rounding.

        Momentum may carry the agents `inertia` times as far as their speed, and swing for as long.
        Agents that hear each other only now and then take single steps `jolt` times their usual.
        """
        waited = step - self.since
        pace = distance / waited
        if not (speed <= WILD_STEP * self.calmest and pace <= WILD_MEAN * inertia * self.calmest):
            verdict = Verdict.UNSTABLE
        elif speed <= max(CALMER * self.calmest, noise):
            verdict, self.calmest = Verdict.SOUND, max(speed, noise)
        elif waited < self.patience + inertia / 2:
            return Verdict.UNDECIDED
        else:
            verdict = Verdict.SOUND if pace * jolt > STRAIGHT * speed else Verdict.UNSTABLE
        self.since = step
        return verdict
