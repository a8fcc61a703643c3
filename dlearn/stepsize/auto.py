"""`lr="auto"`: a step for each agent, from its curvature and the graph's spectrum."""

import logging
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.consensus import norms
from dlearn.optim import ATCDIGing, DecentralizedOptimizer, DIGing
from dlearn.problems.base import Problem
from dlearn.stepsize.curvature import Curvature, Gauge
from dlearn.stepsize.modes import QUADRATICS, Modes, quadratic_of
from dlearn.stepsize.shares import Echo, around, share_out
from dlearn.stepsize.watchdog import Verdict, Watchdog
from dlearn.topology import Topology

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
        bounds: the Lipschitz constants of the gradients of the agents here.
        x, g: where those agents start, and their gradients there.
        spread, redraw, momentum: what the run will do to the steps.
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
        self._problem, self._network, self._spread = problem, network, spread
        self._gauge = Gauge(problem, bounds, g)
        # An algorithm without a model gets DIGing's step, the smallest, for the global bounds.
        self._modelled = quadratic is not None
        self._modes = Modes(quadratic or QUADRATICS[DIGing], network)
        self._unequal = quadratic is QUADRATICS[ATCDIGing]
        self._echo = Echo(network) if self._unequal and Echo.suits(network) else None
        # DGD never comes to rest while its graph or its steps change, and is none the worse.
        self._comes_to_rest = self._modelled or (network.static and not redraw)
        self._caution = 1 - momentum
        self._watchdog = Watchdog(calmest=0.0)
        self.backoffs = 0
        self._fit(x, g)
        # A quadratic's curvature is constant, but a later gradient shows its flat side better.
        self._next_fit = 64 if self._gauge.quadratic else SHORTEST_WAIT
        self.next_review = SHORTEST_WAIT
        self._watchdog.calmest = self._largest * norms(problem._ranks, g)[0]

    @property
    def products(self) -> int:
        """The Hessian-vector products that each agent has taken."""
        return self._gauge.products

    @property
    def exhausted(self) -> bool:
        """Whether it has given up backing off."""
        return self.backoffs >= MAX_BACKOFFS

    def review(self, step: int, x: Tensor, g: Tensor, previous: Tensor, sound: Tensor) -> Verdict:
        """Judge the move from `previous` to x, and revise `steps`.

        `sound` is the last point that was judged so. If x is unstable, the run must go back there.
        """
        wait = 1 << (step // 8).bit_length()  # a power of two, like the monitor's
        self.next_review = step + min(max(wait, SHORTEST_WAIT), LONGEST_WAIT)
        if self.exhausted:
            return Verdict.UNDECIDED
        speed, distance, size, slope = norms(self._problem._ranks, x - previous, x - sound, x, g)
        noise = 32 * torch.finfo(x.dtype).eps * (size + self._largest * slope)
        verdict = self._watchdog.judge(step, speed, distance, noise)
        if verdict is Verdict.UNSTABLE:
            self._back_off(step)
        elif self._modelled and step >= self._next_fit:
            self._refit(step, x, g)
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

    def _fit(self, x: Tensor, g: Tensor) -> None:
        steps, decay = self._predict(self._gauge.measure(x, g))
        self.steps = torch.from_numpy(self._caution * steps)
        if self._comes_to_rest:
            self._watchdog.expect(decay)

    def _refit(self, step: int, x: Tensor, g: Tensor) -> None:
        before = self.steps
        if not self._gauge.is_spent(g):
            self._fit(x, g)
        change = (self.steps.mean() / before.mean()).item()
        self._watchdog.calmest *= max(change, 1)  # Longer steps are faster, and no less sound.
        self._next_fit = step * (4 if 0.95 < change < 1.05 else 2)

    def _predict(self, curvature: Curvature) -> tuple[np.ndarray, float]:
        """The agents' steps, and the share of their disagreement that one such step removes."""
        local, lowest, highest = curvature
        if not local.any():  # There is nothing to learn, and any step will do.
            return np.ones_like(local), 1.0
        shares = share_out(self._network, local) if self._unequal else np.ones_like(local)
        if self._echo:
            critical = self._echo.critical_step(shares, local, highest)
        else:
            steepest = (local * around(self._network, shares)).max()
            critical = self._modes.critical_step(highest, steepest)
        # A slow wave of disagreement spans several agents, but not all of them.
        typical = math.sqrt(highest * (shares * local).mean())
        step = self._modes.fastest_step(lowest, typical, critical / (1 + self._spread))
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
