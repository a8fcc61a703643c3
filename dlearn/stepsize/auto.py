"""`lr="auto"`: a step for each agent, from its curvature and the graph's spectrum."""

import logging
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.problems.objective import Objective
from dlearn.stepsize.curvature import CurvatureMeter
from dlearn.stepsize.given import Spread
from dlearn.stepsize.model import Plan, StepModel
from dlearn.stepsize.momentum import EVERY, Momentum, Move
from dlearn.stepsize.watchdog import WILD_STEP, Verdict, Watchdog
from dlearn.topology.network import Network

log = logging.getLogger(__name__)

BACK_OFF = 0.6
# By then the steps are 1e-14 of the predicted ones, so their size is not the trouble.
MAX_BACKOFFS = 64
# The fewest and the most steps between two reviews.
SHORTEST_WAIT, LONGEST_WAIT = 4, 64


class AutoSteps:
    """Predicts the fastest steps, follows the curvature as it changes, and backs off if wrong.

    `steps` has one for each agent of the job. Every rank takes the same decisions.

    Args:
        x, g: where the agents here start, and their gradients there.
        given: steps to keep as they are, when only the momentum is left to choose.
    """

    def __init__(
        self,
        problem: Objective,
        model: StepModel,
        network: Network,
        spread: Spread,
        x: Tensor,
        g: Tensor,
        given: Tensor | None = None,
    ) -> None:
        self._placement, self._model, self._room = problem.placement, model, 1 + spread.width
        self._meter, self._given = CurvatureMeter(problem, x, g), given
        # DGD never comes to rest while its graph or its steps change, and is none the worse.
        self._comes_to_rest = model.follows_curvature or (network.static and not spread.redraw)
        self._jolt = 1 + network.faults.mean_age / 2 if network.faults else 1.0
        self._caution = 1.0
        self._watchdog = Watchdog(calmest=0.0)
        self.momentum = Momentum(model, self._placement) if model.accelerated else None
        self.backoffs = 0
        # A quadratic's curvature is constant, but a later gradient shows its flat side better.
        self._first_refit = 64 if problem.quadratic else SHORTEST_WAIT
        if model.accelerated:  # Its runs are short, and a measurement costs twenty steps.
            self._first_refit = max(self._first_refit, 16)
        self.start_at(0, x, g)

    def start_at(self, step: int, x: Tensor, g: Tensor) -> None:
        """Choose the steps for agents that set out from x."""
        self._fit(x, g)
        self._next_fit, self._next_verdict = step + self._first_refit, step + SHORTEST_WAIT
        self._watchdog.calmest = self._largest * self._placement.norms(g)[0]
        self._watchdog.since = step
        if self.momentum:
            self.momentum.start_again(step)

    @property
    def products(self) -> int:
        """The Hessian-vector products that each agent has taken."""
        return self._meter.products

    @property
    def exhausted(self) -> bool:
        """Whether it will not back off any more."""
        return self.backoffs >= MAX_BACKOFFS or self._given is not None

    def next_review(self, step: int) -> int:
        """The first step after this one that `review` must see."""
        if self._model.agile:
            return min(self._next_verdict, (step // EVERY + 1) * EVERY)
        return self._next_verdict

    def review(self, step: int, move: Move, g: Tensor, sound: dict[str, Tensor]) -> Verdict:
        """Judge the latest move, and revise `steps` and `momentum`. g is taken at its end.

        `sound` has the last x and g that were judged so. An unstable run must go back there.
        """
        x = move.end
        if self.momentum and self._model.agile and step % EVERY == 0:
            self.momentum.look(step, move, g, self.steps)
        if step < self._next_verdict:
            return Verdict.UNDECIDED
        wait = 1 << (step // 8).bit_length()  # a power of two, like the monitor's
        self._next_verdict = step + min(max(wait, SHORTEST_WAIT), LONGEST_WAIT)
        speed, distance, size, slope, sound_slope = self._placement.norms(
            move.answer - move.start, x - sound["x"], x, g, sound["g"]
        )
        verdict = Verdict.UNDECIDED
        if not self.exhausted:
            noise = 32 * torch.finfo(x.dtype).eps * (size + self._largest * slope)
            inertia = step if self.momentum else 1
            if not self._largest * slope <= WILD_STEP * (self._largest * sound_slope + speed):
                speed = math.inf  # A calm move onto a cliff is no point to go back to.
            verdict = self._watchdog.judge(step, speed, distance, noise, inertia, self._jolt)
        if verdict is Verdict.UNSTABLE:
            self._back_off(step)
        elif self._model.follows_curvature and step >= self._next_fit and math.isfinite(slope):
            self._refit(step, x, g)
        return verdict

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "caution": self._caution,
            "backoffs": self.backoffs,
            "next_fit": self._next_fit,
            "next_review": self._next_verdict,
            "momentum": self.momentum.state_dict() if self.momentum else None,
            "products": self._meter.products,
            "watchdog": asdict(self._watchdog),
        }

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        self.steps, self._caution = state["steps"], state["caution"]
        self.backoffs, self._meter.products = state["backoffs"], state["products"]
        self._next_fit, self._next_verdict = state["next_fit"], state["next_review"]
        self._watchdog = Watchdog(**state["watchdog"])
        if self.momentum:
            self.momentum.load_state_dict(state["momentum"], like)

    @property
    def _largest(self) -> float:
        return self.steps.max().item()

    def _fit(self, x: Tensor, g: Tensor) -> None:
        curvature = self._meter.measure(x, g, self._model.agile)
        if curvature.local.any():
            steps, decay = self._model.plan(curvature, self._room)
        else:  # There is nothing to learn, and any step will do.
            steps, decay = Plan(np.ones_like(curvature.local), 1.0)
        self.steps = torch.from_numpy(self._caution * steps) if self._given is None else self._given
        if self.momentum and not self._model.agile:
            self.momentum.fit(curvature.lowest, self.steps)
        if self._comes_to_rest:
            self._watchdog.expect(decay)

    def _refit(self, step: int, x: Tensor, g: Tensor) -> None:
        before = self.steps
        if not self._meter.is_spent(x, g):
            self._fit(x, g)
        change = (self.steps.mean() / before.mean()).item()
        self._watchdog.calmest *= max(change, 1)  # Longer steps are faster, and no less sound.
        # A momentum that is fitted only here needs each new sight of the flattest direction.
        is_settled = 0.95 < change < 1.05 and (self._model.agile or not self.momentum)
        self._next_fit = step * (4 if is_settled else 2)

    def _back_off(self, step: int) -> None:
        self.backoffs += 1
        if self.momentum:
            self.momentum.start_again(step)
        self._caution *= BACK_OFF
        self.steps = self.steps * BACK_OFF
        if self._placement.transport.is_main:
            log.warning(
                "lr=auto backed off at step %d, since the run was not settling. It goes on from "
                "its last sound point, with steps of up to %.3g.",
                step,
                self._largest,
            )
