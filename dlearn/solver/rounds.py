"""`LocalDIGing` on a convex problem: its steps for `lr="auto"`, and its rounds for the judge."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.engine.rounds import RoundEngine
from dlearn.solver.subclass import ThroughOptimizer
from dlearn.stepsize.model import Curvature, Plan, StepModel, snap
from dlearn.stepsize.momentum import Move


class InRounds(ThroughOptimizer):
    """All ranks step together, since they are measured together."""

    engine: RoundEngine

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.engine.keep_in_lockstep()
        self.start = self._x.detach().clone()  # where the agents began the latest round

    def step_model(self) -> StepModel:
        return RoundSteps(np.array(self.engine.counts), self.engine.algorithm.outer_momentum)

    def advance(self, x: Tensor, g: Tensor) -> Tensor:
        if not self.engine.calls:
            self.start = x
        return super().advance(x, g)

    def end_of_round(self, step: int, earliest: int) -> int:
        """The first step from `earliest` on that ends a round, when the run is at `step`."""
        return earliest + (step - self.engine.calls - earliest) % self.engine.length

    def mean_move(self, x: Tensor) -> Move:
        """Of the round that has just ended. Its single steps differ too much to be judged."""
        answer = self.engine.answer(x)
        return Move(answer.lerp(self.start, 1 / self.engine.length), answer, x)

    def answer_after_exchange(self, x: Tensor) -> Tensor:
        """What ending the round now would give. The run can go on as if it had not."""
        engine = self.engine
        if not engine.calls:
            return engine.answer(x)
        snapshot = engine.snapshot()
        with torch.inference_mode():  # as the state was made in it
            answer = engine.mix(engine.offer(engine.catch_up(x)))["x"]
        engine.restore(snapshot)
        return answer


class RoundSteps(StepModel):
    """Each agent covers the same time τ = step × count in a round, which is the most stable.

    The mean then needs (1 − β)/(τμ) rounds to settle, and the corrections τL.
    """

    def __init__(self, counts: np.ndarray, momentum: float) -> None:
        self._counts, self._momentum = counts, momentum

    def plan(self, curvature: Curvature, room: float) -> Plan:
        steepest, damping = curvature.local.max(), 1 - self._momentum
        longest = 1 / (curvature.local / self._counts).max() / room
        flattest = max(curvature.lowest, 1e-12 * steepest)
        time = float(
            snap(min(longest, max(math.sqrt(damping / flattest / steepest), 1 / steepest)))
        )
        rounds = time * steepest + 2 / damping
        return Plan(time / self._counts, decay=float(1 / (rounds * self._counts.max())))
