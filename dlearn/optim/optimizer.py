"""What all the algorithms share: the `torch.optim` contract, on a matrix of agents."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dlearn.errors import InputError, check_number
from dlearn.mixing import consensus
from dlearn.optim import agents, saved_state
from dlearn.optim.agents import Group, Stacked
from dlearn.optim.layout import Layout, Slot
from dlearn.optim.placement import place
from dlearn.optim.settings import Settings, read_steps, set_steps, steps_of
from dlearn.stack import AgentStack
from dlearn.topology import Topology

State = dict[str, Tensor]

# Torch wraps these two to hide them from its compiler, whose import would add seconds to each run.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)


class DecentralizedOptimizer(torch.optim.Optimizer):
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

    needs_doubly_stochastic: ClassVar[bool] = True
    needs_static_undirected: ClassVar[bool] = False
    needs_equal_steps: ClassVar[bool] = False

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
        timeout: float = 300.0,
    ) -> None:
        self._check_topology(topology)
        self.topology = topology
        given = agents.read_agents(params)
        self._stacked = isinstance(given, Stacked)
        if isinstance(given, Stacked):
            count, groups = given.n, [[group] for group in given.params]
        else:
            count, groups = len(given), [list(group) for group in zip(*given, strict=True)]
        facts = {"the algorithm": type(self).__name__, "the number of groups": len(groups)}
        self._ranks, self._held, self._mixer = place(
            count, topology, process_group, check_number("timeout", timeout, 1e-3, 1e6), facts
        )
        self._slots: list[Slot] = []
        self._layout: Layout | None = None
        self._settings: Settings | None = None

        with self._ranks.together():
            self._default_steps = steps = read_steps(lr, topology.n)
        defaults = {"lr": steps.max().item(), "momentum": momentum, "weight_decay": weight_decay}
        super().__init__([{"params": [], "agents": group} for group in groups], defaults)
        if not self._slots:
            raise InputError("the optimizer got an empty parameter list")
        self._refresh()

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        """Return x_{k+1} from x_k and g_k, which have one row per agent of this process.

        `lr` broadcasts against them. `state` is empty at first, and keeps tensors with one row
        per agent from step to step. Leave x and g unchanged; `state` may keep them.
        """
        raise NotImplementedError

    def mix(self, rows: Tensor, *, previous: bool = False) -> Tensor:
        """W_k @ rows, or W_{k−1} @ rows if `previous`, as a new tensor: one gossip round."""
        return self._mixer.mix(self._progress["step"] - previous, rows)

    def mix_together(self, *matrices: Tensor) -> tuple[Tensor, ...]:
        """W_k @ each matrix. They share one message, and so one gossip round."""
        return self._mixer.mix_together(self._progress["step"], matrices)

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
            layout = self._refresh()
            if layout.active and (g := self._gradients(layout)) is not None:
                layout.scatter(self._updater()(layout.parameters(), g))
        return loss

    @property
    def step_sizes(self) -> list[float]:
        """Every agent's present step in the first parameter group."""
        return steps_of(self.param_groups[0]).tolist()

    @step_sizes.setter
    def step_sizes(self, lr: float | Sequence[float] | Tensor) -> None:
        steps = read_steps(lr, self.topology.n)
        self._check_steps(steps)
        set_steps(self.param_groups[0], steps)

    def consensus_error(self) -> float:
        """‖x − 1x̄ᵀ‖_F / ‖x‖_F over the trainable parameters. Every rank must call it."""
        layout = Layout(self._slots, self._held)
        if not layout.active:
            return 0.0
        with torch.no_grad():
            return consensus.consensus_error(layout.parameters(), self.topology.n, self._ranks)

    def average_model(self, models: nn.Module | Sequence[nn.Module]) -> nn.Module:
        """A new module with the average of all agents' models. Every rank must call it.

        Training never mixes buffers. Here real ones are averaged and integer ones take their
        largest value. `models` is the module, list or `AgentStack` that this process holds.
        """
        n, ranks = self.topology.n, self._ranks
        if isinstance(models, AgentStack):
            return models._reduced(lambda stacked: consensus.average(stacked, n, ranks))
        alone = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
        modules: list[Any] = [models] if alone else list(models)  # type: ignore[arg-type]
        if len(modules) != len(self._held):
            raise InputError(f"got {len(modules)} models for {len(self._held)} agents")
        tensors = [consensus.named_tensors(module) for module in modules]
        means = {
            name: consensus.average([own[name] for own in tensors], n, ranks) for name in tensors[0]
        }
        return consensus.filled_copy(modules[0], means)

    def add_param_group(self, param_group: Group | Sequence[Group]) -> None:
        """Add a group whose "params" has one entry per agent, or a list with a group per agent.

        With several processes, every rank must call it at the same step.
        """
        with self._ranks.together():
            groups = self._read_group(param_group)
            steps = self._own_steps(groups)
        shared = {name: float(groups[0][name]) for name in ("momentum", "weight_decay")}
        tensors = [group["params"] for group in groups]
        slots = [
            Slot(len(self.param_groups), column, tuple(column[0].shape[self._stacked :]))
            for column in zip(*tensors, strict=True)
        ]
        self._ranks.agree(
            {
                "the model's shapes": [list(slot.shape) for slot in slots],
                "the model's dtypes": [str(slot.tensors[0].dtype) for slot in slots],
                "which parameters train": [slot.tensors[0].requires_grad for slot in slots],
                **shared,
            }
        )
        merged = {**groups[0], **shared, "params": [p for own in tensors for p in own]}
        all_steps = [step for own in self._ranks.gather(steps) for step in own]
        set_steps(merged, torch.tensor(all_steps, dtype=torch.float64))
        self._check_steps(steps_of(merged))
        _add_param_group(self, merged)
        self._slots += slots
        self._layout = self._settings = None

    def state_dict(self) -> dict[str, Any]:
        saved = _state_dict(self)
        saved["state"] = saved_state.pack(saved["state"], self._identity(), self._mixer)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy a saved state in. It must come from the same algorithm, shapes and agents."""
        state, traffic = saved_state.unpack(state_dict.get("state", {}), self._identity())
        super().load_state_dict({**state_dict, "state": state})
        self._mixer.rounds, self._mixer.bytes_sent = traffic
        self._layout = self._settings = None

    def __getstate__(self) -> dict[str, Any]:
        own = ("topology", "_stacked", "_ranks", "_held", "_mixer", "_slots", "_default_steps")
        kept = {name: getattr(self, name) for name in own}
        return {**super().__getstate__(), **kept, "_layout": None, "_settings": None}

    @property
    def _progress(self) -> dict[str, Any]:
        return self.state["progress"]  # type: ignore[index]

    @property
    def _matrices(self) -> State:
        return self.state["algorithm"]  # type: ignore[index]

    @property
    def _inverse_max_lr(self) -> Tensor:
        assert self._settings is not None
        return self._settings.inverse_max_lr

    def _disagreement(self, rows: Tensor) -> Tensor:
        """(I − W_k) @ rows: one gossip round."""
        return self._mixer.disagreement(self._progress["step"], rows)

    def _updater(self) -> Callable[[Tensor, Tensor], Tensor]:
        """(x_k, g_k) -> x_{k+1}, for as long as the groups' options stay as they are now.

        `solve` has its state as a matrix, so it enters here.
        """
        if self._settings is None or not self._settings.is_current(self.param_groups):
            settings = Settings(self.param_groups, self._refresh(), self._held)
            for steps in settings.steps:
                self._check_steps(steps)
            self._settings = settings
        lr, momentum, decay = (
            self._settings.lr,
            self._settings.momentum,
            self._settings.weight_decay,
        )
        update, matrices, progress = self.update, self._matrices, self._progress
        memory = self.state["momentum"]  # type: ignore[index]

        def advance(x: Tensor, g: Tensor) -> Tensor:
            if decay is not None:
                g = g.addcmul(decay, x)
            if momentum is not None:
                g = memory["m"] = (memory["m"] * momentum).add_(g) if memory else g
            x = update(x, g, lr, matrices)
            progress["step"] += 1
            return x

        return advance

    def _refresh(self) -> Layout:
        """The layout, built anew if parameters were added, frozen, thawed, cast or moved."""
        if not self._progress:  # at the start, or after the user cleared the state
            self._progress.update(step=0, active=[], widths=[])
            self._layout = None
        if self._layout is None or not self._layout.is_current():
            layout, progress = Layout(self._slots, self._held), self._progress
            if not layout.active:
                return layout
            layout.adopt(self.state, progress["active"], progress["widths"])
            progress.update(active=layout.active, widths=layout.widths)
            self._mixer.columns = tuple(layout.active)
            self._layout, self._settings = layout, None
        return self._layout

    def _gradients(self, layout: Layout) -> Tensor | None:
        """The finite, unscaled gradients; None if GradScaler wants the step skipped."""
        g = layout.gradients()
        if getattr(self, "found_inf", False):
            return None if self._ranks.size == 1 else g.zero_()
        if (scale := getattr(self, "grad_scale", None)) is not None:
            g /= scale.to(g)
        # A sum is the quickest test, but large finite values can overflow it too.
        if not math.isfinite(g.sum().item()) and not (finite := g.isfinite().all(dim=1)).all():
            raise FloatingPointError(
                f"agent {self._held[int(finite.int().argmin())]} has a non-finite gradient at "
                f"step {self._progress['step']}; nothing was changed. Check that agent's data, "
                "or lower lr."
            )
        return g

    def _read_group(self, given: Any) -> list[Group]:
        """One checked group per agent, or a single one for a stack."""
        if isinstance(given, dict) and "agents" in given:  # from the constructor
            given = given["agents"]
        groups = agents.split_group(given, 1 if self._stacked else len(self._held))
        groups = [{**self.defaults, "lr": self._default_steps, **group} for group in groups]
        for option in ("momentum", "weight_decay"):
            check_number(option, float(groups[0][option]))
        agents.check_alike(groups, self._held.start)
        agents.check_unshared(
            [
                [*(slot.tensors[agent] for slot in self._slots), *group["params"]]
                for agent, group in enumerate(groups)
            ],
            self._held.start,
        )
        if self._stacked and any(p.shape[:1] != (len(self._held),) for p in groups[0]["params"]):
            raise InputError(f"stacked parameters need a first axis of {len(self._held)} agents")
        return groups

    def _own_steps(self, groups: list[Group]) -> list[float]:
        """Each agent takes its step from its own group, on its own rank."""
        # One at a time: together they would be agents² numbers.
        steps = (read_steps(group["lr"], self.topology.n) for group in groups)
        if self._stacked:
            return next(steps)[self._held.start : self._held.stop].tolist()
        return [own[agent].item() for own, agent in zip(steps, self._held, strict=True)]

    def _identity(self) -> dict[str, Any]:
        return {
            "algorithm": type(self).__name__,
            "number of agents": self.topology.n,
            "agents held": [self._held.start, self._held.stop - 1],
            "shapes": [list(slot.shape) for slot in self._slots],
        }

    @classmethod
    def _check_topology(cls, topology: Topology) -> None:
        if not isinstance(topology, Topology):
            raise TypeError(f"topology must be a dlearn.Topology, got {type(topology).__name__}")
        network = topology._network
        if cls.needs_doubly_stochastic and not network.doubly_stochastic:
            raise InputError(
                f"{cls.__name__} needs doubly stochastic weights, and would reach a wrong limit "
                f"on {topology}, whose weights are only column stochastic. "
                "Use PushDIGing (algorithm=push_diging)."
            )
        if cls.needs_static_undirected and not (network.static and network.symmetric):
            raise InputError(
                f"{cls.__name__} converges only on a static, undirected graph, and {topology} is "
                "not one. Use ATCDIGing (algorithm=atc_diging)."
            )

    @classmethod
    def _check_steps(cls, steps: Tensor) -> None:
        if cls.needs_equal_steps and steps.min() != steps.max():
            raise InputError(
                f"{cls.__name__} reaches a wrong limit with unequal steps, and these run from "
                f"{steps.min():g} to {steps.max():g}. Give one step for all, or use NIDS or "
                "ATCDIGing (algorithm=nids or atc_diging)."
            )
