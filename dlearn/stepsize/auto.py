"""`lr="auto"`: a step for each agent, from its curvature and the graph's spectrum."""

import logging
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.consensus import squared_norm
from dlearn.optim import ATCDIGing, DecentralizedOptimizer, DIGing
from dlearn.problems.base import Problem
from dlearn.stepsize.curvature import Curvature, Gauge
from dlearn.stepsize.modes import QUADRATICS, Modes, quadratic_of
from dlearn.stepsize.watchdog import Verdict, Watchdog
from dlearn.topology import Topology

log = logging.getLogger(__name__)

BACK_OFF = 0.6
# After this many back-offs the steps are 1e-14 of the predicted ones: no step is small enough.
MAX_BACKOFFS = 64
FIRST_REVIEW = 4
LONGEST_WAIT = 128


class AutoSteps:
    """Predicts the fastest steps, follows the curvature as it changes, and backs off if wrong.

    Every rank holds the same state and takes the same decisions.
    """

    def __init__(
        self,
        problem: Problem,
        bounds: Tensor,
        topology: Topology,
        algorithm: type[DecentralizedOptimizer],
        x: Tensor,
        g: Tensor,
        *,
        spread: float,
        redraw: bool,
        momentum: float,
    ) -> None:
        network, quadratic = topology._network, quadratic_of(algorithm)
        self._problem, self._spread = problem, spread
        self._gauge = Gauge(problem, bounds)
        self._modes = Modes(quadratic or QUADRATICS[DIGing], network)
        self._modelled = quadratic is not None
        self._own_steps = quadratic is QUADRATICS[ATCDIGing]
        # DGD never comes to rest while its graph or steps change, and may be no worse for that.
        self._comes_to_rest = self._modelled or (network.static and not redraw)
        self._first_norm = self._mean(g).norm().item()
        self._watchdog = Watchdog()
        self._caution = 1 - momentum if momentum < 1 else 1.0
        self._next_fit = 0
        self.next_review = FIRST_REVIEW
        self.backoffs = 0
        self._fit(0, x, g)
        size = problem._ranks.sum(squared_norm(g)).sqrt().item()
        self._watchdog.calmest = size * self.steps.max().item() or math.inf

    @property
    def products(self) -> int:
        """The Hessian-vector products that each agent has taken."""
        return self._gauge.products

    @property
    def exhausted(self) -> bool:
        return self.backoffs >= MAX_BACKOFFS

    def review(self, step: int, x: Tensor, g: Tensor, previous: Tensor, sound: Tensor) -> Verdict:
        """Judge the step from `previous` to x, and revise `steps`.

        `sound` is the last point that was judged so. If this one is unstable, go back there.
        """
        norms = torch.stack([squared_norm(rows) for rows in (x - previous, x - sound, x, g)])
        speed, distance, size, slope = self._problem._ranks.sum(norms).sqrt().tolist()
        noise = 32 * torch.finfo(x.dtype).eps * (size + self._largest * slope)
        verdict = self._watchdog.judge(step, speed, distance, noise)
        if verdict is Verdict.UNSTABLE:
            self._back_off(step)
        elif step >= self._next_fit and speed > 32 * noise:
            largest = self._largest
            self._fit(step, x, g)
            self._watchdog.calmest *= max(self._largest / largest, 1)
        wait = 1 << (step // 4).bit_length() >> 1
        self.next_review = step + min(max(wait, FIRST_REVIEW), LONGEST_WAIT)
        return verdict

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "caution": self._caution,
            "backoffs": self.backoffs,
            "next_fit": self._next_fit,
            "next_review": self.next_review,
            "products": self._gauge.products,
            "watchdog": asdict(self._watchdog),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self._caution = state["steps"], state["caution"]
        self.backoffs, self._gauge.products = state["backoffs"], state["products"]
        self._next_fit, self.next_review = state["next_fit"], state["next_review"]
        self._watchdog = Watchdog(**state["watchdog"])

    @property
    def _largest(self) -> float:
        return self.steps.max().item()

    def _fit(self, step: int, x: Tensor, g: Tensor) -> None:
        gradient = self._mean(g)
        distrust = min(gradient.norm().item() / (self._first_norm or math.inf), 1)
        if not self._modelled or not step:
            distrust = 1.0
        curvature = self._gauge.measure(x, gradient, distrust)
        steps, decay = self._predict(curvature)
        self.steps = torch.from_numpy(self._caution * steps)
        if self._comes_to_rest:
            self._watchdog.patience = 16 + 3 / decay
        self._next_fit = max(2 * step, FIRST_REVIEW)

    def _predict(self, curvature: Curvature) -> tuple[np.ndarray, float]:
        local, lowest, highest = curvature
        if not local.any():
            return np.ones_like(local), 1.0
        shares = 1 / (local + local.mean()) if self._own_steps else np.ones_like(local)
        shares /= shares.mean()
        felt = shares * local
        typical = math.sqrt(highest * felt.mean())
        limit = self._modes.largest_step(highest, felt.max()) / (1 + self._spread)
        step = self._modes.fastest_step(lowest, highest, typical, limit)
        return step * shares, float(self._modes.decay(step * typical))

    def _back_off(self, step: int) -> None:
        self.backoffs += 1
        self._caution *= BACK_OFF
        self.steps = self.steps * BACK_OFF
        if self._problem._ranks.rank == 0:
            log.warning(
                "lr=auto backed off at step %d, since the run was not settling. It goes on from "
                "its last sound point, with steps of up to %.3g.",
                step,
                self._largest,
            )

    def _mean(self, rows: Tensor) -> Tensor:
        return self._problem._ranks.sum(rows.sum(0)) / self._problem.n
