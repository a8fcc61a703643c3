"""Tells a run that is settling from one that oscillates or blows up."""

import math
from dataclasses import dataclass
from enum import Enum, auto

# A run this many times faster than at its calmest is blowing up.
BLOW_UP = 1000.0
# Speed must fall by this factor to count as progress.
CALMER = 0.9
# A run that covers at least this share of its path is travelling, not oscillating.
STRAIGHT = 0.25


class Verdict(Enum):
    SOUND = auto()
    UNDECIDED = auto()
    UNSTABLE = auto()


@dataclass
class Watchdog:
    """Judges by speed, the length of one step of all the agents: at a limit it falls to zero."""

    calmest: float = math.inf
    since: int = 0  # the step of the last verdict other than UNDECIDED
    patience: float = math.inf  # how many steps may pass without progress

    def judge(self, step: int, speed: float, distance: float, noise: float) -> Verdict:
        """`distance` is from the last sound point, and `noise` the speed of mere rounding."""
        waited = step - self.since
        if not speed < BLOW_UP * self.calmest:
            verdict = Verdict.UNSTABLE
        elif speed <= max(CALMER * self.calmest, noise):
            verdict, self.calmest = Verdict.SOUND, max(speed, noise)
        elif waited < self.patience:
            return Verdict.UNDECIDED
        else:
            verdict = Verdict.SOUND if distance > STRAIGHT * waited * speed else Verdict.UNSTABLE
        self.since = step
        return verdict
