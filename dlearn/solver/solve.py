"""`solve`: a convex problem and a topology in, the agents' solutions out."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, fields
from functools import cache, partial
from typing import Any, cast

from torch import Tensor

from dlearn.errors import InputError, check_count
from dlearn.optim import ATCDIGing, DecentralizedOptimizer
from dlearn.problems.objective import Objective
from dlearn.solver.advice import SlowRunNotice, advice
from dlearn.solver.covariance import covariance_of
from dlearn.solver.monitor import next_history
from dlearn.solver.newton import Newton, check_no_steps
from dlearn.solver.run import ConvexRun
from dlearn.topology import Topology

log = logging.getLogger(__name__)


History = dict[str, list[Any]]


class _OnDemand:
    """A dataclass field that may be given as a function, which is called when it is first read."""

    def __get__(self, result: Any, owner: type) -> History:
        if result is None:
            raise AttributeError  # This tells `dataclass` that the field has no default.
        return result.read_history()

    def __set__(self, result: Any, history: History | Callable[[], History]) -> None:
        read = cache(history) if callable(history) else partial(_same, history)
        object.__setattr__(result, "read_history", read)  # as a frozen dataclass does itself


def _same(history: History) -> History:
    return history


@dataclass(frozen=True, repr=False)
class Result:
    """What `solve` returns.

    Args:
        x: [agents of this process, parameters].
        status: "converged", "max_steps", "diverged" or "no_optimum".
        steps, gossip_rounds: how many the run took. For `Newton` they count sums and hops.
        step_sizes: of every agent, at the end.
        history: each metric, at the steps in "step". Its residuals need the pooled optimum, which
            can cost more than the run did, so one process finds it only when this is read.
        problem: for `covariance`. A copy does not keep it.

    >>> from dlearn.problems import Ridge
    >>> result = solve(Ridge([[[]], [[]]], [[1.0], [3.0]]), Topology.path(2), steps=3, tol=0)
    >>> result.status, result.x.shape, result.history["step"]
    ('max_steps', torch.Size([2, 1]), [0, 1, 2, 3])
    """

    x: Tensor
    status: str
    steps: int
    gossip_rounds: int
    step_sizes: list[float]
    history: _OnDemand = _OnDemand()
    problem: InitVar[Objective | None] = None

    def __post_init__(self, problem: Objective | None) -> None:
        object.__setattr__(self, "problem", problem)

    def covariance(self, robust: bool = False) -> Tensor:
        """The estimates' [parameters, parameters] covariance. Every rank must call it.

        It needs a linear model without a penalty, and a run that has converged. Aliased parameters
        have NaN. For `Softmax` it is that of each class's weights less those of class 0.

        Args:
            robust: the sandwich (HC0), which holds even if the model's variance is wrong.

        >>> from dlearn.problems import Ridge
        >>> mean = Ridge([[[], []], [[], []]], [[1.0, 3.0], [5.0, 7.0]], l2=0)
        >>> solve(mean, Topology.path(2)).covariance().sqrt().round(decimals=3).tolist()
        [[1.291]]
        """
        problem = getattr(self, "problem", None)
        if problem is None:
            raise InputError("a copied result has no rows: take the covariance from the original")
        return covariance_of(problem, self.x, self.status, robust)

    def __repr__(self) -> str:
        counts = f"steps={self.steps}, gossip_rounds={self.gossip_rounds}"
        return f"Result(status={self.status!r}, {counts})"

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


def solve(
    problem: Objective,
    topology: Topology,
    *,
    algorithm: type[DecentralizedOptimizer] | type[Newton] = ATCDIGing,
    lr: str | float | Sequence[float] | Tensor = "auto",
    steps: int = 100_000,
    tol: float = 1e-8,
    seed: int = 0,
    lr_spread: float = 0.0,
    lr_redraw: bool = False,
) -> Result:
    """Minimise the pooled objective in float64, with every agent starting from the same point.

    A run that does not converge logs a warning, and says so in `status`.

    Args:
        problem: one of `dlearn.problems`, with as many agents as `topology`.
        algorithm: an optimizer's class, or `Newton`, which takes no `lr` and whose steps are sums.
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
    run: ConvexRun | Newton
    if algorithm is Newton:
        check_no_steps(lr, lr_spread, lr_redraw)
        run = Newton(problem, topology, tol=tol)
    else:
        run = ConvexRun(
            problem,
            topology,
            cast(type[DecentralizedOptimizer], algorithm),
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
        if algorithm is Newton and transport.size > 1:  # The optimum would double its traffic.
            return columns
        return {**columns, "residual": [one.residual(problem.optimum()) for one in positions]}

    status, transport = run.status or "max_steps", problem.placement.transport
    message = advice(run, status, lr, tol)
    if message and transport.is_main:
        log.warning("%s", message)
    return Result(
        x=run.answer().clone(),
        status=status,
        steps=run.step,
        gossip_rounds=run.traffic.rounds,
        step_sizes=run.step_sizes.tolist(),
        history=history if transport.size == 1 else history(),  # All ranks must take part in it.
        problem=problem,
    )
