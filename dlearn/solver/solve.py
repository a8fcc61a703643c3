"""`solve`: a convex problem and a topology in, the agents' solutions out."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dlearn.errors import check_count
from dlearn.optim import ATCDIGing, DecentralizedOptimizer
from dlearn.problems.objective import Objective
from dlearn.solver.advice import SlowRunNotice, advice
from dlearn.solver.monitor import next_history
from dlearn.solver.run import ConvexRun
from dlearn.topology import Topology

log = logging.getLogger(__name__)


History = dict[str, list[Any]]


class _OnDemand:
    """A dataclass field that may be given as a function, which is called when it is first read."""

    def __get__(self, result: Any, owner: type) -> History:
        if result is None:
            raise AttributeError  # This tells `dataclass` that the field has no default.
        if callable(vars(result)["history"]):
            vars(result)["history"] = vars(result)["history"]()
        return vars(result)["history"]

    def __set__(self, result: Any, history: History | Callable[[], History]) -> None:
        vars(result)["history"] = history


@dataclass(frozen=True, repr=False)
class Result:
    """What `solve` returns."""

    x: Tensor  # [agents of this process, parameters]
    status: str  # "converged", "max_steps" or "diverged"
    steps: int
    gossip_rounds: int
    step_sizes: list[float]  # of every agent, at the end
    # Each metric, at the steps in "step". Its residuals need the pooled optimum, which can cost
    # more than the run did.
    history: _OnDemand = _OnDemand()

    def __repr__(self) -> str:
        counts = f"steps={self.steps}, gossip_rounds={self.gossip_rounds}"
        return f"Result(status={self.status!r}, {counts})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "history": self.history}


def solve(
    problem: Objective,
    topology: Topology,
    *,
    algorithm: type[DecentralizedOptimizer] = ATCDIGing,
    lr: str | float | Sequence[float] | Tensor = "auto",
    steps: int = 100_000,
    tol: float = 1e-8,
    seed: int = 0,
    lr_spread: float = 0.0,
    lr_redraw: bool = False,
) -> Result:
    """Minimise the pooled objective, starting every agent from zero, in float64.

    A run that does not converge logs a warning, and says so in `status`.

    Args:
        lr: "auto", "theorem", one step size, or one per agent.
        steps: the most steps to take.
        tol: stop when the pooled gradient, relative to its first value, and the agents'
            disagreement, relative to x, are both below it. With 0, take exactly `steps`.
        seed: for `lr_spread`.
        lr_spread: multiply each agent's step by a draw of U(1 − lr_spread, 1 + lr_spread).
        lr_redraw: draw those factors anew at every step.

    >>> from dlearn.problems import Ridge
    >>> line = Ridge([[[0.0]], [[1.0]], [[2.0]]], [[1.0], [3.0], [5.0]], l2=0)
    >>> solve(line, Topology.ring(3)).x[0].round(decimals=4).tolist()
    [2.0, 1.0]
    """
    steps = check_count("steps", steps, 0)
    run = ConvexRun(
        problem,
        topology,
        algorithm,
        lr,
        tol=tol,
        seed=seed,
        lr_spread=lr_spread,
        lr_redraw=lr_redraw,
        residual=False,
    )
    records, positions = [run.measure()], [run.position]
    slow_run = SlowRunNotice(run, tol)
    while run.status is None and run.step < steps:
        run.advance(min(next_history(run.step), steps))
        records.append(run.measure())
        positions.append(run.position)
        slow_run.check()

    def history() -> History:
        columns = {name: [record[name] for record in records] for name in records[0]}
        return {**columns, "residual": [one.residual(problem.optimum()) for one in positions]}

    status, transport = run.status or "max_steps", problem.placement.transport
    message = advice(run, status, lr, tol)
    if message and transport.rank == 0:
        log.warning("%s", message)
    return Result(
        x=run.answer().clone(),
        status=status,
        steps=run.step,
        gossip_rounds=run.engine.traffic.rounds,
        step_sizes=run.step_sizes.tolist(),
        history=history if transport.size == 1 else history(),  # All ranks must take part in it.
    )
