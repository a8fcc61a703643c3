"""What to tell the user of a run that is slow, or has ended."""

import logging
import time
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

from torch import Tensor

from dlearn.engine.rules import DGD, ATCDIGing
from dlearn.files.output import listing
from dlearn.problems.objective import Objective
from dlearn.solver.newton import Newton
from dlearn.solver.run import ConvexRun
from dlearn.topology import Topology

log = logging.getLogger(__name__)

TermNamer = Callable[[Tensor], list[str]]

SLOW_GAP = 0.02
SLOW_STEPS, SLOW_SECONDS = 2000, 20


def advice(
    run: ConvexRun | Newton, status: str, lr: Any, tol: float, name_terms: TermNamer | None = None
) -> str | None:
    """The cause and the remedy, if the run found no optimum, or has a catch.

    Every rank must call it. `name_terms` says which terms a direction moves.
    """
    if (tol > 0 or name_terms) and (direction := runaway(run, status)) is not None:
        terms = (name_terms or partial(_numbered_terms, run.objective))(direction)
        return _no_optimum(run.objective, terms)
    if status == "converged":
        return run.objective.notice(run.position.centre)
    if isinstance(run, Newton):
        return _newton_advice(run, status, tol)
    mode = lr if isinstance(lr, str) else None
    if status == "diverged":
        largest = run.step_sizes.max()
        return (
            f"The run diverged at step {run.step}: steps of up to {largest:.3g} are too large. "
            f"Use {'' if mode == 'auto' else 'lr=auto, or '}a much smaller lr."
            f" {run.objective.fault or ''}"
        ).strip()
    if status != "max_steps" or tol == 0:
        return None
    if isinstance(run.engine.algorithm, DGD):
        remedy = "DGD stalls near the optimum; ATC-DIGing reaches it."
    else:
        remedy = "Raise steps." if mode == "auto" else "Raise steps, or use lr=auto."
    sentences = [f"The run has not converged in {run.step} steps.", remedy]
    return " ".join(filter(None, [*sentences, faster_method(run), slow_graph(run.engine.topology)]))


def runaway(run: ConvexRun | Newton, status: str) -> Tensor | None:
    """The direction in which the loss falls for ever, for a run that has ended."""
    if status == "no_optimum":
        return run.runaway
    return run.objective.runaway() if status == "max_steps" else None


def _no_optimum(problem: Objective, terms: list[str]) -> str:
    cause = "The loss falls for ever along them. Check it"
    if problem.rows:
        cause = (
            "They predict some rows' outcome perfectly, which is called separation. Leave out or "
            "merge these terms"
        )
    return (
        f"There is no finite optimum: the coefficients of {listing(terms)} run off to infinity, "
        f"and their values mean nothing. {cause}, or set l2 above 0 (problem.l2)."
    )


def _numbered_terms(problem: Objective, direction: Tensor) -> list[str]:
    share = problem.share()
    assert share is not None
    moves = direction.view(share.outputs, -1).any(0).tolist()
    names = [f"{'feature' if share.rows else 'parameter'} {place}" for place in range(len(moves))]
    if share.intercept:
        names[-1] = "intercept"
    return list(compress(names, moves))


def _newton_advice(run: Newton, status: str, tol: float) -> str | None:
    if status == "diverged":
        return "The loss or its derivatives overflow where the run starts: rescale the data."
    if status != "max_steps" or tol == 0:
        return None
    fault = run.objective.fault or ""
    return f"The run has not converged in {run.step} sums. Raise steps. {fault}".strip()


def faster_method(run: ConvexRun | Newton) -> str | None:
    if isinstance(run, Newton) or type(run.engine.algorithm) is not ATCDIGing:
        return None
    return (
        "algorithm=fast_atc_diging (in Python, algorithm=FastATCDIGing) reaches the same model, "
        "mostly in far fewer steps."
    )


class SlowRunNotice:
    """Names the faster method once, while the run is still going."""

    def __init__(self, run: ConvexRun | Newton, tol: float) -> None:
        self._run, self._began = run, time.monotonic()
        is_due = tol > 0 and run.objective.placement.transport.is_main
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
