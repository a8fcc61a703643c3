"""A convex run that can stop after any step and go on: an engine, driven with an objective."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.engine import stored_state
from dlearn.engine.engine import Engine
from dlearn.engine.stored_state import Rows
from dlearn.errors import InputError, check_number
from dlearn.mixing import Traffic
from dlearn.optim import DecentralizedOptimizer
from dlearn.optim.local_diging import LocalDIGing
from dlearn.problems.objective import Objective
from dlearn.solver.monitor import Metrics, Monitor, Position
from dlearn.solver.rounds import InRounds
from dlearn.solver.subclass import ThroughOptimizer
from dlearn.stepsize.auto import AutoSteps
from dlearn.stepsize.given import Spread, read_steps
from dlearn.stepsize.momentum import Move
from dlearn.stepsize.theorem import theorem_step
from dlearn.stepsize.watchdog import Verdict
from dlearn.topology import Topology
from dlearn.transport.channel import Channel
from dlearn.transport.interface import DEFAULT_TIMEOUT

# The prefix of the saved rows that hold the point to which `lr="auto"` would go back.
SOUND = "sound/"


class ConvexRun:
    """`status` is None while it runs."""

    def __init__(
        self,
        problem: Objective,
        topology: Topology,
        algorithm: type[DecentralizedOptimizer],
        lr: Any,
        *,
        tol: float,
        seed: int,
        lr_spread: float = 0.0,
        lr_redraw: bool = False,
        residual: bool = True,
        device: torch.device | None = None,
        dtype: torch.dtype = torch.float64,
        timeout: float = DEFAULT_TIMEOUT,
        options: dict[str, Any] | None = None,
    ) -> None:
        """`options` are the algorithm's own keywords."""
        _check_match(problem, topology, algorithm)
        self._spread = Spread(lr_spread, lr_redraw, seed)
        tol = check_number("tol", tol)

        self.step = 0
        self.status: str | None = None
        self.objective = objective = problem.to(device or problem.zeros().device, dtype)
        self.x = objective.start()
        self._g = objective.gradients(self.x)
        self._auto: AutoSteps | None = None
        given = _given_steps(lr, problem, topology)
        self._rounds: InRounds | None = None
        if issubclass(algorithm, LocalDIGing):  # Its options decide its steps, so it comes first.
            first = read_steps(1.0, topology.n) if given is None else given
            self._rounds = InRounds(
                algorithm, topology, problem.placement, self.x, first, timeout, options or {}
            )
        if given is None or algorithm.extrapolates:
            network = algorithm.network_for(topology.network)
            model = self._rounds.step_model() if self._rounds else algorithm.step_model(network)
            self._auto = AutoSteps(objective, model, network, self._spread, self.x, self._g, given)
            given = self._auto.steps
        self._base_steps = given

        self._driver: Engine | ThroughOptimizer
        if algorithm.update_rule and not options:
            channel = Channel(problem.placement, timeout)
            self.engine = self._driver = Engine(algorithm.update_rule(), topology, channel)
        else:
            self._driver = self._rounds or ThroughOptimizer(
                algorithm,
                topology,
                problem.placement,
                self.x,
                self.step_sizes,
                timeout,
                options or {},
            )
            self.engine = self._driver.engine
        if objective.l1:
            self.engine.prox = objective.prox
        self._apply_steps()
        self._sound = self._snapshot() if self._auto else {}

        self._runaway = problem.runaway
        self._optimum = problem.optimum if residual else None
        self._monitor = Monitor(objective, self.x, self._g, tol)
        self._look()

    @property
    def step_sizes(self) -> Tensor:
        """Those of the latest step, for every agent of the job."""
        return self._spread.apply(self._base_steps, max(self.step - 1, 0))

    @property
    def method(self) -> str:
        return type(self.engine.algorithm).__name__

    @property
    def traffic(self) -> Traffic:
        return self.engine.traffic

    @property
    def runaway(self) -> Tensor | None:
        """The direction in which the loss falls for ever, if it does. Every rank must ask."""
        return self._runaway()

    @property
    def position(self) -> Position:
        """Where the agents stood when they were last measured."""
        return self._monitor.position

    @property
    def backoffs(self) -> int:
        """How many times `lr="auto"` had to shrink its steps."""
        return self._auto.backoffs if self._auto else 0

    @property
    def hessian_products(self) -> int:
        """How many Hessian-vector products `lr="auto"` has cost each agent."""
        return self._auto.products if self._auto else 0

    def answer(self) -> Tensor:
        """Each agent's estimate of the optimum. Every rank must call it."""
        if self._rounds and self.status is None:
            return self._rounds.answer_after_exchange(self.x)
        x = self.engine.answer(self.x)
        return self.objective.zeroed(x) if self.status == "converged" else x

    def advance(self, until: int) -> None:
        """Step on to `until`, unless the run ends sooner."""
        auto = self._auto
        with torch.inference_mode(), np.errstate(all="ignore"):  # Divergence gets its own words.
            while self.status is None and self.step < until:
                review = auto.next_review(self.step) if auto else until
                if auto and self._rounds:
                    review = self._rounds.end_of_round(self.step, max(review, self.step + 1))
                self._take_steps(min(until, self._monitor.next_check, review) - self.step - 1)
                start = self.x
                self._take_steps(1)
                if auto and self.step == review:
                    self._review(auto, start)
                if self.step == self._monitor.next_check:
                    self._look()

    @np.errstate(all="ignore")
    def measure(self) -> Metrics:
        """The metrics at this step. Measuring changes no later iterate."""
        if self._looked_at != self.step:
            self._look()
        optimum = self._optimum() if self._optimum else None
        return {
            "step": self.step,
            "gossip_rounds": self.engine.traffic.rounds,
            "bytes_sent": self.engine.traffic.bytes_sent,
            "residual": self.position.residual(optimum),
            **self._monitor.metrics(),
        }

    def save(self) -> tuple[Rows, dict[str, Any]]:
        """The tensors with a row per agent here, and the rest, which all ranks share."""
        rows, optimizer = stored_state.detach_rows(self._driver.state_dict())
        shared = {
            "step": self.step,
            "optimizer": optimizer,
            "base_steps": self._base_steps,
            "monitor": self._monitor.state_dict(),
            "auto": self._auto.state_dict() if self._auto else None,
        }
        sound = {f"{SOUND}{name}": matrix for name, matrix in self._sound.items()}
        if self._rounds:
            rows["start"] = self._rounds.start
        return {**rows, **sound, "x": self.x}, shared

    def restore(self, rows: Rows, shared: dict[str, Any]) -> None:
        rows = {
            name: one.to(self.x) if isinstance(one, Tensor) else one for name, one in rows.items()
        }
        self.step, self._base_steps = shared["step"], shared["base_steps"]
        held = self.objective.placement.held
        self._driver.load_state_dict(stored_state.attach_rows(rows, shared["optimizer"], held))
        self._apply_steps()
        self._monitor.load_state_dict(shared["monitor"], self.step)
        self.x = rows["x"]
        if self._rounds:
            self._rounds.start = rows["start"]
        self._g = self.objective.gradients(self.x)
        if self._auto:
            self._auto.load_state_dict(shared["auto"], self.x)
            self._sound = {
                name.removeprefix(SOUND): matrix
                for name, matrix in rows.items()
                if name.startswith(SOUND)
            }
        self._look()

    def start_from(self, x: Tensor, shared: dict[str, Any]) -> None:
        """Before any step: begin at x instead, and count on from another run's saved state."""
        self.step = shared["step"]
        if (
            self.status != "converged"
        ):  # Or else zero is the optimum, and no gradient gives a scale.
            self.x = x.to(self.x)
        self._g = self.objective.gradients(self.x)
        self.engine.count_on_from(shared["optimizer"])
        if self._auto:
            self._auto.start_at(self.step, self.x, self._g)
            self._base_steps, self._sound = self._auto.steps, self._snapshot()
        self._apply_steps()
        self._monitor.start_at(self.step)
        self._look()

    def _take_steps(self, count: int) -> None:
        """The hot loop. Each gradient flushes the cache, so every line here costs microseconds."""
        gradients, advance = self.objective.gradients, self._driver.advance
        redraw, momentum = self._spread.redraw, self._auto.momentum if self._auto else None
        for _ in range(count):
            if redraw:
                self._apply_steps()
            if momentum:
                self._driver.set_momentum(momentum.at(self.step))
            self.x = advance(self.x, self._g)
            self._g = gradients(self.x)
            self.step += 1

    def _apply_steps(self) -> None:
        self._driver.set_steps(self._spread.apply(self._base_steps, self.step), self.x)

    def _look(self) -> None:
        tracker, self._looked_at = self.engine.state["algorithm"].get("y"), self.step
        status = self._monitor.look(self.engine.answer(self.x), self._g, tracker)
        if status == "converged" and not self._monitor.checks_at(self.step):
            status = None  # Where a run ends must not depend on where it was measured or saved.
        if status == "diverged" and self._auto and not self._auto.exhausted:
            status = None  # The next review will take the run back.
        if status == "converged":
            self.objective.check(self.x)
            status = status if self.runaway is None else "no_optimum"
        self.status = status
        if self.step == self._monitor.next_check:
            self._monitor.plan(self.step)

    def _review(self, auto: AutoSteps, start: Tensor) -> None:
        move = Move(start, self.engine.answer(self.x), self.x)
        if self._rounds:
            move = self._rounds.mean_move(self.x)
        verdict = auto.review(self.step, move, self._g, self._sound)
        if verdict is Verdict.SOUND:
            self._sound.clear()  # first, or two snapshots would be in memory at once
            self._sound = self._snapshot()
        elif verdict is Verdict.UNSTABLE:
            self.engine.restore(self._sound)
            self.x, self._g = self._sound["x"], self._sound["g"]
        if auto.steps is not self._base_steps:
            self._base_steps = auto.steps
            self._apply_steps()

    def _snapshot(self) -> Rows:
        return {**self.engine.snapshot(), "x": self.x, "g": self._g}


def _given_steps(lr: Any, problem: Objective, topology: Topology) -> Tensor | None:
    """None for "auto"."""
    if not isinstance(lr, str):
        return read_steps(lr, topology.n)
    if lr == "auto":
        return None
    if lr == "theorem":
        return read_steps(theorem_step(problem, topology), topology.n)
    raise InputError(f"lr must be 'auto', 'theorem', a number or one per agent; got {lr!r}")


def _check_match(problem: Any, topology: Topology, algorithm: Any) -> None:
    if not isinstance(problem, Objective):
        raise TypeError(f"problem must come from dlearn.problems, got {type(problem).__name__}")
    if not (isinstance(algorithm, type) and issubclass(algorithm, DecentralizedOptimizer)):
        raise TypeError(f"algorithm must be a class such as dlearn.ATCDIGing, got {algorithm!r}")
    algorithm.check_topology(topology)
    if problem.l1 and not algorithm.accepts_l1:
        raise InputError(
            f"{algorithm.__name__} cannot reach the optimum of a problem with l1 exactly. Use "
            "FastATCDIGing or ATCDIGing (algorithm=fast_atc_diging or atc_diging)."
        )
    check_problem(problem, topology)


def check_problem(problem: Objective, topology: Topology) -> None:
    if problem.n != topology.n:
        hint = " If other ranks hold the rest, give the problem a process_group."
        raise InputError(
            f"the problem has {problem.n} agents, but the topology has {topology.n}."
            f"{hint if torch.distributed.is_initialized() else ''}"
        )
