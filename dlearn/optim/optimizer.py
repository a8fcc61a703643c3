"""The `torch.optim` contract, round the engine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from dlearn.engine.algorithm import Algorithm
from dlearn.engine.engine import Engine
from dlearn.errors import InputError, check_number
from dlearn.optim import agents, groups, inner_optimizers, likeness, lost_ranks, shards
from dlearn.optim.agents import Group
from dlearn.optim.averaging import average_model
from dlearn.optim.gradients import Gradients
from dlearn.optim.layout import Layout
from dlearn.optim.parameter_states import ParameterStates
from dlearn.optim.state_dict import StateDicts
from dlearn.optim.stepper import Stepper
from dlearn.stepsize.given import read_steps
from dlearn.topology import Topology
from dlearn.transport import Processes
from dlearn.transport.channel import Channel
from dlearn.transport.interface import DEFAULT_TIMEOUT
from dlearn.transport.torch_group import ImpatientGroup, TorchGroup


class _StepsTaken:
    """The job's clock. A resumed run, or a site that comes back, takes it over."""

    # Unlike a property, this lets a subclass keep an attribute of the same name.
    def __get__(self, optimizer: Any, owner: type) -> Any:
        return self if optimizer is None else optimizer.state["progress"].get("step", 0)


class DecentralizedOptimizer(Algorithm, torch.optim.Optimizer, Joinable):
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
        max_grad_norm: clips each agent's tracker, which leaves the limit where it is.
        optimizer_class: a torch optimizer that takes each agent's local step, with the tracker as
            its gradient. `momentum`, `weight_decay` and `options` are then its own.
        process_group: by default, all the processes of `torch.distributed`.
        timeout: seconds to wait for a neighbour in another process.
        on_lost_rank: "continue" goes on without a rank that dies or stalls.

    >>> import torch
    >>> from dlearn import DecentralizedOptimizer, Topology
    >>> class Averaging(DecentralizedOptimizer):
    ...     def update(self, x, g, lr, state):
    ...         return self.mix(x - lr * g)
    >>> x = [torch.tensor(start, requires_grad=True) for start in (0.0, 4.0)]
    >>> Averaging([[own] for own in x], Topology.ring(2), lr=0.1).step()
    >>> [own.item() for own in x]
    [2.0, 2.0]
    """

    # The update as a value of its own, for a class that adds nothing to it. `solve` then needs no
    # optimizer. A subclass may add anything, and so does not inherit it.
    update_rule: ClassVar[type[Algorithm] | None] = None
    state: Any  # Its keys are the names of parts, beside parameters.
    steps_taken = _StepsTaken()
    # Whether `state[parameter]` shows the local step's state. A subclass may keep its own there.
    _shows_states: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.update_rule = vars(cls).get("update_rule")
        cls._shows_states = vars(cls).get("_shows_states", cls.update_rule is not None)

    def __init__(
        self,
        params: Any,
        topology: Topology,
        lr: float | Sequence[float] | Tensor,
        *,
        momentum: float | None = None,
        weight_decay: float | None = None,
        max_grad_norm: float | None = None,
        optimizer_class: type[torch.optim.Optimizer] | None = None,
        process_group: Processes = None,
        timeout: float = DEFAULT_TIMEOUT,
        on_lost_rank: str = "raise",
        **options: Any,
    ) -> None:
        self.check_topology(topology)
        self.check_local_step(max_grad_norm, optimizer_class)
        if options and optimizer_class is None:
            raise TypeError(
                f"{type(self).__name__} got an unexpected argument {min(options)!r}; the options "
                "of a torch optimizer need its optimizer_class="
            )
        timeout = check_number("timeout", timeout, 1e-3, 1e6)
        given = agents.read_agents(params)
        placement = agents.place(given, topology.n, process_group, timeout)
        engine = self._make_engine(topology, Channel(placement, timeout))
        lost_ranks.check_setting(on_lost_rank, engine)
        self._ranks = lost_ranks.AllRanks(engine)
        name = getattr(optimizer_class, "__name__", None)
        placement.transport.agree(
            {"the number of groups": len(given.groups), "optimizer_class": name}
        )
        with placement.transport.together():
            steps = read_steps(lr, topology.n)

        largest, shared = steps.max().item(), {"momentum": momentum, "weight_decay": weight_decay}
        self._inner_optimizers = None
        if optimizer_class is None:
            defaults = {"lr": largest, **{key: value or 0.0 for key, value in shared.items()}}
        else:
            options.update({key: value for key, value in shared.items() if value is not None})
            defaults = inner_optimizers.defaults_of(optimizer_class, given, largest, options)
            self._inner_optimizers = inner_optimizers.InnerOptimizers(
                optimizer_class, options, placement.held
            )
        engine.local_step, engine.max_grad_norm = self._inner_optimizers, max_grad_norm
        self.topology, self.on_lost_rank = topology, on_lost_rank
        self._group_reader = groups.GroupReader(
            placement, given, steps, plain=self._inner_optimizers is None
        )
        parts = engine, self._group_reader, self._inner_optimizers
        self._parameter_states = ParameterStates(*parts, is_shown=self._shows_states)
        self._stepper = Stepper(*parts, self._parameter_states)
        self._state_dicts = StateDicts(engine, self._group_reader, name)
        torch.optim.Optimizer.__init__(
            self, [{"params": [], "agents": group} for group in given.groups], defaults
        )
        Joinable.__init__(self)
        if not self._group_reader.slots:
            raise InputError("the optimizer got an empty parameter list")
        engine.whole_norms = shards.whole_norms(self._group_reader.slots)
        self._current_layout()
        self._stepper.started_apart = likeness.compare_agents(
            given, self._group_reader.slots, placement
        )
        self._ranks = lost_ranks.policy(on_lost_rank, engine, self._stepper)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler then always calls step(), so no rank skips a round of messages."""
        return self._group_reader.placement.transport.size > 1

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step on every agent. A gradient that is None counts as zero.

        Args:
            closure: computes the gradients first, and returns the loss, which this returns too.

        Raises:
            FloatingPointError: a gradient is not finite. Nothing has changed.
            ConnectionError: a neighbour in another process died or stalled.

        >>> from dlearn import DGD
        >>> x = torch.ones((), requires_grad=True)
        >>> x.square().backward()
        >>> DGD([x], Topology.ring(1), lr=0.25).step()
        >>> x.item()
        0.5
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():  # Messages and NumPy's kernels cannot be traced.
            torch.compiler.disable(self._step_all_agents)()
        else:
            self._step_all_agents()
        return loss

    def train(self) -> None:
        """Before training, for a schedule-free `optimizer_class`. Others need no such call.

        >>> from dlearn import DGD
        >>> DGD(nn.PReLU(), Topology.ring(1), lr=0.1).train()
        """
        self._switch("train")

    def eval(self) -> None:
        """Before evaluating or saving a model, for a schedule-free `optimizer_class`.

        >>> from dlearn import DGD
        >>> DGD(nn.PReLU(), Topology.ring(1), lr=0.1).eval()
        """
        self._switch("eval")

    @property
    def step_sizes(self) -> list[float]:
        """Every agent's present step in the first parameter group. Set it as you would give `lr`.

        >>> from dlearn import DGD
        >>> optimizer = DGD([nn.PReLU(), nn.PReLU()], Topology.ring(2), lr=[0.5, 0.25])
        >>> optimizer.param_groups[0]["lr"] /= 2  # as a scheduler does
        >>> optimizer.step_sizes
        [0.25, 0.125]
        """
        return groups.steps_of(self.param_groups[0]).tolist()

    @step_sizes.setter
    def step_sizes(self, lr: float | Sequence[float] | Tensor) -> None:
        steps = read_steps(lr, self.topology.n)
        self.check_steps(steps)
        groups.set_steps(self.param_groups[0], steps)

    @property
    def lost_agents(self) -> list[int]:
        """Those that this run has gone on without, under `on_lost_rank="continue"`.

        >>> from dlearn import DGD
        >>> DGD(nn.PReLU(), Topology.ring(1), lr=0.1, on_lost_rank="continue").lost_agents
        []
        """
        return self._ranks.lost_agents

    def consensus_error(self) -> float:
        """‖x − 1x̄ᵀ‖_F / ‖x‖_F over the trainable parameters. Every rank must call it.

        >>> from dlearn import DGD
        >>> models = [nn.PReLU(init=slope) for slope in (-1.0, 7.0)]
        >>> round(DGD(models, Topology.ring(2), lr=0.1).consensus_error(), 3)
        0.8
        """
        layout = Layout(self._group_reader.slots, self._group_reader.placement.held)
        if not layout.active:
            return 0.0
        with torch.no_grad():
            x = layout.parameters()
        return self._together(
            "consensus_error()", lambda: self._engine.placement.consensus_error(x)
        )

    def average_model(self, models: nn.Module | Sequence[nn.Module]) -> nn.Module:
        """A new module with the average of all agents' models. Every rank must call it.

        Training never mixes buffers. Here real ones are averaged and integer ones take their
        largest value. What is frozen and the same everywhere is not sent. With `LocalDIGing`,
        call `exchange(last=True)` first.

        Args:
            models: the module, list or `AgentStack` that this process holds. A wrapper of
                `DistributedDataParallel` is left off.

        >>> from dlearn import DGD
        >>> models = [nn.PReLU(init=slope) for slope in (0.25, 0.75)]
        >>> DGD(models, Topology.ring(2), lr=0.1).average_model(models).weight.item()
        0.5
        """
        held = models if isinstance(models, nn.Module) else list(models)
        return self._together(
            "average_model()", lambda: average_model(held, self._engine.placement)
        )

    def add_param_group(self, param_group: Group | Sequence[Group]) -> None:
        """Train further parameters. Every rank must call it at the same step.

        Args:
            param_group: a group whose "params" has one entry per agent here, or a list with a
                group per agent.

        >>> from dlearn import DGD
        >>> optimizer = DGD([nn.PReLU(), nn.PReLU()], Topology.ring(2), lr=0.1)
        >>> optimizer.add_param_group({"params": [nn.PReLU(), nn.PReLU()], "lr": 0.5})
        >>> [group["lr"] for group in optimizer.param_groups]
        [0.1, 0.5]
        """
        self._ranks.need_all("add_param_group", "Give all groups at the start, frozen if need be")
        self._finish_sending()
        if isinstance(param_group, dict) and "agents" in param_group:  # from the constructor
            param_group = param_group["agents"]
        joined, slots = self._group_reader.read(param_group, self.defaults, len(self.param_groups))
        self.check_steps(groups.steps_of(joined))
        super().add_param_group(joined)
        if self._inner_optimizers:
            self._inner_optimizers.add_group(joined, slots)
        self._group_reader.slots += slots
        self._state_dicts.consolidated = None
        self._stepper.reset()

    def consolidate_state_dict(self, to: int = 0) -> bool:
        """Gather all agents' state, parameters and step sizes. Every rank must call it.

        Returns whether this rank holds the result. Until the next step, its `state_dict()` then
        resumes every rank.

        Args:
            to: the rank to gather on. If that is lost, the first survivor stands in.

        >>> from dlearn import DGD
        >>> optimizer = DGD([nn.PReLU(), nn.PReLU()], Topology.ring(2), lr=0.1)
        >>> if optimizer.consolidate_state_dict():
        ...     saved = optimizer.state_dict()
        """
        if to not in range(self._group_reader.placement.transport.size):
            raise InputError(f"to={to!r} is not a rank of this optimizer's process group")
        self.prepared_engine()
        consolidate = partial(self._state_dicts.consolidate, to, self.param_groups)
        return self._together("consolidate_state_dict()", consolidate)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state of the agents here, which loads with `weights_only=True`.

        >>> from dlearn import DGD
        >>> sorted(DGD(nn.PReLU(), Topology.ring(1), lr=0.1).state_dict())
        ['param_groups', 'state']
        """
        self._finish_sending()
        self._engine.state = self.state
        with (
            self._parameter_states.hidden(),
            self.register_state_dict_post_hook(self._state_dicts.pack, prepend=True),
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy a saved state in. A consolidated one also gives each agent its model back.

        Args:
            state_dict: from an optimizer with the same algorithm, shapes and agents.

        >>> from dlearn import DGD
        >>> old, new = (DGD(nn.PReLU(), Topology.ring(1), lr=0.1) for _ in range(2))
        >>> old.step()
        >>> new.load_state_dict(old.state_dict())
        >>> new.steps_taken
        1
        """

        def finish(_: torch.optim.Optimizer) -> None:
            self._engine.state = self.state
            self._state_dicts.finish_loading()
            self._stepper.after_loading(self.param_groups)
            self._ranks.after_loading()

        self._finish_sending()
        with (
            self.register_load_state_dict_pre_hook(self._state_dicts.unpack),
            self.register_load_state_dict_post_hook(finish, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def join_hook(self, **options: Any) -> JoinHook:
        """Under `Join`, a rank that is out of batches goes on mixing, with zero gradients."""
        self._ranks.need_all("Join", "Give all ranks the same number of steps")
        if self._group_reader.placement.transport.between_sites:
            raise InputError(
                "Join needs torch.distributed: give all sites the same number of steps"
            )
        return _StepWithoutData(lambda: self._step_all_agents(has_data=False))

    @property
    def join_device(self) -> torch.device:
        return self._group_reader.placement.transport.device

    @property
    def join_process_group(self) -> Any:
        transport = self._group_reader.placement.transport
        if isinstance(transport, TorchGroup):
            return ImpatientGroup(transport, self._engine.channel.timeout)
        return dist.group.WORLD

    # For the command and the integrations.

    @property
    def is_coming_back(self) -> bool:
        """Whether this site has joined a job that was running, and has not mixed since."""
        return self._ranks.is_coming_back

    def agree(self, facts: dict[str, Any]) -> None:
        """Raise on every rank, unless all state the same facts. Every rank must call it."""
        self._together("agree()", lambda: self._engine.placement.transport.agree(facts))

    def prepared_engine(self) -> Engine:
        """The engine, set to the parameter groups as they stand."""
        self._finish_sending()
        layout = self._current_layout()
        if layout.active:
            self._stepper.prepare(self.param_groups, layout)
        return self._engine

    def __getstate__(self) -> dict[str, Any]:
        self._finish_sending()
        own = (
            "topology",
            "on_lost_rank",
            "_engine",
            "_group_reader",
            "_stepper",
            "_state_dicts",
            "_inner_optimizers",
            "_parameter_states",
            "_ranks",
        )
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_engine" in state:  # Torch also calls this to load.
            Joinable.__init__(self)

    def _step_all_agents(self, has_data: bool = True) -> None:
        stepper = self._stepper
        with torch.inference_mode(False), torch.no_grad():
            layout = self._current_layout()
            stepper.warn_of_habits(layout)
            if not layout.active:
                return
            from_scaler = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
            g = stepper.gradients(layout, has_data, *from_scaler)
            if has_data:
                Join.notify_join_context(self)
            self._state_dicts.consolidated = None
            with torch.autocast(layout.device.type, enabled=False):
                self._take_step(layout, g)
            stepper.after_step(self.param_groups)

    def _switch(self, mode: str) -> None:
        if self._inner_optimizers and self._inner_optimizers.needs_switch(mode):
            layout = self._current_layout()
            if layout.active:
                self._state_dicts.consolidated = None
                self._stepper.switch(mode, self.param_groups, layout)

    @contextmanager
    def _in_training(self) -> Iterator[None]:
        """For what moves the parameters outside a step, even after `eval()`."""
        is_paused = self._inner_optimizers and self._inner_optimizers.mode == "eval"
        if is_paused:
            self.train()
        try:
            yield
        finally:
            if is_paused:
                self.eval()

    def _make_engine(self, topology: Topology, channel: Channel) -> Engine:
        return Engine(self, topology, channel)

    def _take_step(self, layout: Layout, g: Gradients) -> None:
        self._ranks.step(partial(self._stepper.advance, self.param_groups, layout, g))

    def _together(self, name: str, call: Callable[[], Any]) -> Any:
        return self._ranks.together(name, call)

    def _finish_sending(self) -> None:
        """Wait for messages that travel in the background, before talking, saving or loading."""

    def _current_layout(self) -> Layout:
        self._engine.state = self.state  # A user may clear or replace it, to start afresh.
        return self._stepper.layout()


class _StepWithoutData(JoinHook):
    def __init__(self, step: Callable[[], None]) -> None:
        self._step_all_agents = step

    def main_hook(self) -> None:
        self._step_all_agents()
