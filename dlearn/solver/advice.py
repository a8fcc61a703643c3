"""What to tell the user of a run that is slow, or has ended."""

import logging
import time
from typing import Any

from dlearn.engine.rules import DGD, ATCDIGing
from dlearn.solver.run import ConvexRun
from dlearn.topology import Topology

log = logging.getLogger(__name__)

SLOW_GAP = 0.02
SLOW_STEPS, SLOW_SECONDS = 2000, 20


def advice(run: ConvexRun, status: str, lr: Any, tol: float) -> str | None:
    """The cause and the remedy, if the run diverged or ran out of steps, or has a catch."""
    mode = lr if isinstance(lr, str) else None
    if status == "diverged":
        largest = run.step_sizes.max()
        return (
            f"The run diverged at step {run.step}: steps of up to {largest:.3g} are too large. "
            f"Use {'' if mode == 'auto' else 'lr=auto, or '}a much smaller lr."
            f" {run.objective.fault or ''}"
        ).strip()
    if status == "converged":
        return run.objective.notice(run.position.centre)
    if status != "max_steps" or tol == 0:
        return None
    if isinstance(run.engine.algorithm, DGD):
        remedy = "DGD stalls near the optimum; ATC-DIGing reaches it."
    else:
        remedy = "Raise steps." if mode == "auto" else "Raise steps, or use lr=auto."
    sentences = [f"The run has not converged in {run.step} steps.", remedy]
    return " ".join(filter(None, [*sentences, faster_method(run), slow_graph(run.engine.topology)]))


def faster_method(run: ConvexRun) -> str | None:
    if type(run.engine.algorithm) is not ATCDIGing:
        return None
    return (
        "algorithm=fast_atc_diging (in Python, algorithm=FastATCDIGing) reaches the same model, "
        "mostly in far fewer steps."
    )


class SlowRunNotice:
    """Names the faster method once, while the run is still going."""

    def __init__(self, run: ConvexRun, tol: float) -> None:
        self._run, self._began = run, time.monotonic()
        is_due = tol > 0 and run.objective.placement.transport.rank == 0
        self._remedy = faster_method(run) if is_due else None

    def check(self) -> None:
        is_slow = self._run.step >= SLOW_STEPS or time.monotonic() - self._began > SLOW_SECONDS
        if self._remedy and is_slow:
            log.warning("This run is slow. %s", self._remedy)
            self._remedy = None


def slow_graph(topology: Topology) -> str | None:
    """The setting that helps, if the graph is what makes runs slow."""
    gap, network = 1 - topology.delta, topology.network
    if gap >= SLOW_GAP:
        return None
    if network.static and network.symmetric:
        remedy = "topology.accelerate=auto (in Python, .accelerated()) takes far fewer steps"
    else:
        remedy = "a better-connected one, such as topology=exponential, takes far fewer steps"
    return f"The graph mixes slowly (1 - delta = {gap:.2g}): {remedy}."
