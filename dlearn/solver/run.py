"""A convex run that can stop after any step and go on: the engine of `solve` and the command."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError, check_count, check_number
from dlearn.optim import DecentralizedOptimizer, saved_state
from dlearn.optim.agents import Stacked
from dlearn.optim.settings import set_steps
from dlearn.problems.base import Problem
from dlearn.solver.monitor import Metrics, Monitor
from dlearn.stepsize.auto import AutoSteps
from dlearn.stepsize.rules import fixed_steps, spread_out
from dlearn.stepsize.watchdog import Verdict
from dlearn.topology import Topology

# The prefix of the saved rows that hold the point to which `lr="auto"` would go back.
SOUND = "sound/"


class ConvexRun:
    """`status` is None while it runs. `options` go to the optimizer."""

    def __init__(
        self,
        problem: Problem,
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
        **options: Any,
    ) -> None:
        _check_match(problem, topology, algorithm)
        self._seed = check_count("seed", seed, 0)
        self._spread = check_number("lr_spread", lr_spread, below=1)
        self._redraw = lr_redraw
        if lr_redraw and not self._spread:
            raise InputError("lr_redraw has nothing to draw: set lr_spread too, such as 0.5")
        tol = check_number("tol", tol)

        self.step = 0
        self.status: str | None = None
        self._problem = problem._to(device or problem._penalty.device, dtype)
        self.x = self._problem._penalty.new_zeros(len(problem._held), problem.dimension)
        self._g = self._problem.gradients(self.x)
        self._auto: AutoSteps | None = None
        if isinstance(lr, str) and lr == "auto":
            self._auto = AutoSteps(
                self._problem,
                problem.L,
                topology,
                algorithm,
                self.x,
                self._g,
                spread=self._spread,
                redraw=lr_redraw,
                momentum=check_number("momentum", options.get("momentum", 0.0), below=1),
            )
        self._base_steps = self._auto.steps if self._auto else fixed_steps(lr, problem, topology)
        self._parameter = self.x.clone().requires_grad_()
        self.optimizer = algorithm(
            Stacked([self._parameter], len(self.x)),
            topology,
            self._steps(),
            process_group=problem._ranks.group,
            **options,
        )
        stock = inspect.unwrap(algorithm.step) is inspect.unwrap(DecentralizedOptimizer.step)
        self._updater = self.optimizer._updater if stock else lambda: self._call_step
        self._sound = self._snapshot() if self._auto else {}

        optimum = problem.optimum() if residual else None
        optimum = None if optimum is None else optimum.to(self.x.device)
        self._monitor = Monitor(self._problem, self._g, tol, optimum)
        self._look()

    @property
    def backoffs(self) -> int:
        """How many times `lr="auto"` had to shrink its steps."""
        return self._auto.backoffs if self._auto else 0

    @property
    def hessian_products(self) -> int:
        """How many Hessian-vector products `lr="auto"` has cost each agent."""
        return self._auto.products if self._auto else 0

    def advance(self, until: int) -> None:
        """Step on to `until`, unless the run ends sooner."""
        auto = self._auto
        with torch.inference_mode(), np.errstate(all="ignore"):  # Divergence gets its own words.
            while self.status is None and self.step < until:
                stop = min(until, self._monitor.next_check, auto.next_review if auto else until)
                self._take_steps(stop - self.step - 1)
                previous = self.x
                self._take_steps(1)
                if auto and self.step == auto.next_review:
                    self._review(auto, previous)
                if self.step == self._monitor.next_check:
                    self._look()

    @np.errstate(all="ignore")
    def measure(self) -> Metrics:
        """The metrics at this step. Measuring changes no later iterate."""
        if self._looked_at != self.step:
            self._look()
        return {
            "step": self.step,
            "gossip_rounds": self.optimizer._mixer.rounds,
            "bytes_sent": self.optimizer._mixer.bytes_sent,
            **self._monitor.metrics(self.optimizer._matrices.get("y")),
        }

    def save(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors with a row per agent here, and the rest, which all ranks share."""
        rows, optimizer = saved_state.detach_rows(self.optimizer.state_dict())
        shared = {
            "step": self.step,
            "optimizer": optimizer,
            "base_steps": self._base_steps,
            "monitor": self._monitor.state_dict(),
            "auto": self._auto.state_dict() if self._auto else None,
        }
        sound = {f"{SOUND}{name}": matrix for name, matrix in self._sound.items()}
        return {**rows, **sound, "x": self.x}, shared

    def restore(self, rows: dict[str, Tensor], shared: dict[str, Any]) -> None:
        self.step, self._base_steps = shared["step"], shared["base_steps"]
        self.optimizer.load_state_dict(
            saved_state.attach_rows(rows, shared["optimizer"], self._problem._held)
        )
        self._monitor.load_state_dict(shared["monitor"], self.step)
        self.x = rows["x"].to(self.x)
        self._g = self._problem.gradients(self.x)
        if self._auto:
            self._auto.load_state_dict(shared["auto"])
            self._sound = {
                name.removeprefix(SOUND): matrix.to(self.x)
                for name, matrix in rows.items()
                if name.startswith(SOUND)
            }
        self._look()

    def _take_steps(self, count: int) -> None:
        """The hot loop. Each gradient flushes the cache, so every line here costs microseconds."""
        gradients, update = self._problem.gradients, self._updater()
        for _ in range(count):
            if self._redraw:
                set_steps(self.optimizer.param_groups[0], self._steps())
                update = self._updater()
            self.x = update(self.x, self._g)
            self._g = gradients(self.x)
            self.step += 1

    def _look(self) -> None:
        status, self._looked_at = self._monitor.look(self.x, self._g), self.step
        if status == "converged" and not self._monitor.checks_at(self.step):
            status = None  # Where a run ends must not depend on where it was measured or saved.
        if status == "diverged" and self._auto and not self._auto.exhausted:
            status = None  # The next review will take the run back.
        self.status = status
        if self.step == self._monitor.next_check:
            self._monitor.plan(self.step)

    def _review(self, auto: AutoSteps, previous: Tensor) -> None:
        verdict = auto.review(self.step, self.x, self._g, previous, self._sound["x"])
        if verdict is Verdict.SOUND:
            self._sound = self._snapshot()
        elif verdict is Verdict.UNSTABLE:
            self._go_back()
        if auto.steps is not self._base_steps:
            self._base_steps = auto.steps
            set_steps(self.optimizer.param_groups[0], self._steps())

    def _snapshot(self) -> dict[str, Tensor]:
        """Every matrix that the next step reads. Algorithms update their own in place."""
        state: dict[Any, Any] = self.optimizer.state
        own = {
            f"{part}/{name}": matrix.clone()
            for part in saved_state.PER_AGENT
            for name, matrix in state[part].items()
        }
        return {**own, "x": self.x, "g": self._g}

    def _go_back(self) -> None:
        """Return to the last sound point. The counts of steps and messages run on."""
        state: dict[Any, Any] = self.optimizer.state
        for part in saved_state.PER_AGENT:
            state[part] = {
                name.removeprefix(f"{part}/"): matrix.clone()
                for name, matrix in self._sound.items()
                if name.startswith(f"{part}/")
            }
        self.x, self._g = self._sound["x"], self._sound["g"]

    def _steps(self) -> Tensor:
        return spread_out(self._base_steps, self._spread, self._redraw, self._seed, self.step)

    def _call_step(self, x: Tensor, g: Tensor) -> Tensor:
        """The long way round, for a subclass that has its own `step`."""
        self._parameter.copy_(x).grad = g
        self.optimizer.step()
        return self._parameter.detach().clone()


def _check_match(problem: Any, topology: Topology, algorithm: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from dlearn.problems, got {type(problem).__name__}")
    if not (isinstance(algorithm, type) and issubclass(algorithm, DecentralizedOptimizer)):
        raise TypeError(f"algorithm must be a class such as dlearn.ATCDIGing, got {algorithm!r}")
    algorithm._check_topology(topology)
    if problem.n != topology.n:
        hint = " If other ranks hold the rest, give the problem a process_group."
        raise InputError(
            f"the problem has {problem.n} agents, but the topology has {topology.n}."
            f"{hint if torch.distributed.is_initialized() else ''}"
        )
