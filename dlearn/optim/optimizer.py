"""The `torch.optim` contract, round the engine."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dlearn.errors import InputError, check_number
from dlearn.optim import agents, groups, saved_state
from dlearn.optim.agents import Group, Stacked
from dlearn.optim.algorithm import Algorithm
from dlearn.optim.averaging import average_model
from dlearn.optim.engine import Engine
from dlearn.optim.layout import Layout
from dlearn.ranks.wire import DEFAULT_TIMEOUT
from dlearn.stepsize.given import read_steps
from dlearn.topology import Topology

# Torch wraps these two to hide them from its compiler, whose import would add seconds to each run.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)


class DecentralizedOptimizer(Algorithm, torch.optim.Optimizer):
    """The base class of the algorithms. A subclass writes `update`.

    Args:
        params: the agents that this process holds. A list with a module, an iterable of tensors
            or a list of group dicts per agent; or an `AgentStack`; or what `torch.optim.SGD`
            takes, which is one agent.
        topology: the network of all agents. If this process holds fewer than `topology.n`, the
            other ranks of `process_group` hold the rest, in rank order.
        lr: one step size, or one per agent of the whole topology.
        momentum: each agent keeps m ← momentum·m + g, and the algorithm follows m in place of g.
        weight_decay: adds weight_decay·x to each agent's gradient.
        process_group: by default, all the processes of `torch.distributed`.
        timeout: seconds to wait for a neighbour in another process.
    """

    # GradScaler then always calls step(), so it cannot make one rank skip a round of messages.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: Any,
        topology: Topology,
        lr: float | Sequence[float] | Tensor,
        *,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        process_group: dist.ProcessGroup | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self.check_topology(topology)
        timeout = check_number("timeout", timeout, 1e-3, 1e6)
        given = agents.read_agents(params)
        count, by_group = agents.by_group(given)
        placement = agents.place(count, topology.n, process_group)
        engine = Engine(self, topology, placement, timeout)
        placement.ranks.agree({"the number of groups": len(by_group)})
        with placement.ranks.together():
            steps = read_steps(lr, topology.n)
        self.topology = topology
        self._reader = groups.GroupReader(placement, isinstance(given, Stacked), steps)
        self._layout: Layout | None = None
        self._options: groups.Options | None = None

        defaults = {"lr": steps.max().item(), "momentum": momentum, "weight_decay": weight_decay}
        super().__init__([{"params": [], "agents": group} for group in by_group], defaults)
        if not self._reader.slots:
            raise InputError("the optimizer got an empty parameter list")
        engine.state = self.state
        self._current_layout()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step on every agent. A gradient that is None counts as zero.

        Raises:
            FloatingPointError: a gradient is not finite. Nothing has changed.
            ConnectionError: a neighbour in another process died or stalled.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.inference_mode(False), torch.no_grad():
            layout = self._current_layout()
            g = self._gradients(layout) if layout.active else None
            if g is not None:
                layout.scatter(self.prepared_engine().advance(layout.parameters(), g))
        return loss

    @property
    def step_sizes(self) -> list[float]:
        """Every agent's present step in the first parameter group."""
        return groups.steps_of(self.param_groups[0]).tolist()

    @step_sizes.setter
    def step_sizes(self, lr: float | Sequence[float] | Tensor) -> None:
        steps = read_steps(lr, self.topology.n)
        self.check_steps(steps)
        groups.set_steps(self.param_groups[0], steps)

    def consensus_error(self) -> float:
        """‖x − 1x̄ᵀ‖_F / ‖x‖_F over the trainable parameters. Every rank must call it."""
        placement = self._engine.placement
        layout = Layout(self._reader.slots, placement.held)
        if not layout.active:
            return 0.0
        with torch.no_grad():
            return placement.consensus_error(layout.parameters())

    def average_model(self, models: nn.Module | Sequence[nn.Module]) -> nn.Module:
        """A new module with the average of all agents' models. Every rank must call it.

        Training never mixes buffers. Here real ones are averaged and integer ones take their
        largest value. `models` is the module, list or `AgentStack` that this process holds.
        """
        return average_model(models, self._engine.placement)

    def add_param_group(self, param_group: Group | Sequence[Group]) -> None:
        """Add a group whose "params" has one entry per agent, or a list with a group per agent.

        With several processes, every rank must call it at the same step.
        """
        if isinstance(param_group, dict) and "agents" in param_group:  # from the constructor
            param_group = param_group["agents"]
        joined, slots = self._reader.read(param_group, self.defaults, len(self.param_groups))
        self.check_steps(groups.steps_of(joined))
        _add_param_group(self, joined)
        self._reader.slots += slots
        self._layout = None

    def state_dict(self) -> dict[str, Any]:
        saved = _state_dict(self)
        state = copy.deepcopy(saved["state"])
        saved["state"] = saved_state.pack(state, self._identity(), self._engine.traffic)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy a saved state in. It must come from the same algorithm, shapes and agents."""
        engine = self._engine
        state = saved_state.unpack(state_dict.get("state", {}), self._identity(), engine.traffic)
        super().load_state_dict({**state_dict, "state": copy.deepcopy(state)})
        engine.state, self._layout = self.state, None

    def prepared_engine(self) -> Engine:
        """The engine, set to the parameter groups as they stand."""
        engine, layout = self._engine, self._current_layout()
        if self._options is None or not self._options.match(self.param_groups):
            for group in self.param_groups:
                self.check_steps(groups.steps_of(group))
            engine.settings = groups.settings_of(self.param_groups, layout, engine.placement)
            self._options = groups.Options(self.param_groups)
        return engine

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("topology", "_engine", "_reader")}
        return {**super().__getstate__(), **kept, "_layout": None, "_options": None}

    def _current_layout(self) -> Layout:
        """The layout, built anew if parameters were added, frozen, thawed, cast or moved."""
        engine = self._engine
        engine.state = self.state  # A user may clear or replace it, to start afresh.
        progress = self._engine.state["progress"]
        if not progress:
            progress.update(step=0, active=[], widths=[])
            self._layout = None
        if self._layout is None or not self._layout.is_current():
            layout = Layout(self._reader.slots, engine.placement.held)
            if not layout.active:
                return layout
            layout.adopt(engine.state, progress["active"], progress["widths"])
            progress.update(active=layout.active, widths=layout.widths)
            engine.wire.columns = tuple(layout.active)
            self._layout, self._options = layout, None
        return self._layout

    def _gradients(self, layout: Layout) -> Tensor | None:
        """The finite, unscaled gradients; None if GradScaler wants the step skipped."""
        g, placement = layout.gradients(), self._engine.placement
        if getattr(self, "found_inf", False):
            return None if placement.ranks.size == 1 else g.zero_()
        if (scale := getattr(self, "grad_scale", None)) is not None:
            g /= scale.to(g)
        # A sum is the quickest test, but large finite values can overflow it too.
        if math.isfinite(g.sum().item()) or g.isfinite().all():
            return g
        agent = placement.held[int(g.isfinite().all(dim=1).int().argmin())]
        raise FloatingPointError(
            f"agent {agent} has a non-finite gradient at step {self._engine.clock}; nothing was "
            "changed. Check that agent's data, or lower lr."
        )

    def _identity(self) -> dict[str, Any]:
        shapes = [list(slot.shape) for slot in self._reader.slots]
        return {**self._engine.identity(), "shapes": shapes}
