"""Whether the paper's theorem covers a run, and the rate that the run really had."""

import math
import statistics
from dataclasses import asdict
from typing import Any

from dlearn import theory
from dlearn.engine.rules import ATCDIGing
from dlearn.experiment.trainers.interface import Metrics
from dlearn.problems.objective import Objective
from dlearn.solver.run import ConvexRun
from dlearn.stepsize.theorem import NO_BOUND, outside_theorem

ROUNDING_LEVEL = 1e-13


def theorem_report(
    problem: Objective, run: ConvexRun, history: list[Metrics], tol: float
) -> dict[str, Any]:
    L, mu = (problem.placement.everyone(bound) for bound in (problem.L, problem.mu))
    topology = run.engine.topology
    delta = topology.delta
    report = asdict(theory.guarantee(L, mu, delta, run.step_sizes))
    ranges = [(row["step_size_min"], row["step_size_max"]) for row in history]
    reason = outside_theorem(topology) if problem.has_global_bound else NO_BOUND
    if not isinstance(run.engine.algorithm, ATCDIGing):
        reason = "the theorem is about ATC-DIGing only"
    elif problem.l1:
        reason = "the theorem needs a smooth objective, and l1 is not"
    elif not reason and report["holds"] and len(set(ranges)) > 1:
        reason = "the theorem needs steps that do not change"
    if reason:
        report.update(holds=False, rate=None, reason=reason)
    accuracy = tol if 0 < tol < 1 else 1e-8
    return {
        **report,
        "delta": delta,
        "mean_kappa_D": statistics.fmean(high / low if low else math.inf for low, high in ranges),
        "measured_rate": measured_rate(history),
        "complexity": theory.complexity(L, mu, delta, accuracy)._asdict() if delta < 1 else None,
    }


def measured_rate(history: list[Metrics]) -> float | None:
    """The factor by which the error fell per step, over the later half of its fall."""
    name = "gradient_norm" if history[0]["residual"] is None else "residual"
    points = [(row["step"], row[name]) for row in history if ROUNDING_LEVEL < row[name] < math.inf]
    late = [(step, math.log(error)) for step, error in points if 2 * step >= points[-1][0]]
    if len(late) < 2:
        return None
    return math.exp(statistics.linear_regression(*zip(*late, strict=True)).slope)
