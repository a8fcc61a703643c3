"""An optimizer's `state_dict`: what it adds to torch's, for one rank or consolidated for all."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dlearn.engine import stored_state
from dlearn.engine.engine import Engine
from dlearn.engine.stored_state import Rows
from dlearn.errors import InputError
from dlearn.modules import copy_state, map_nested
from dlearn.optim.agents import Group
from dlearn.optim.collecting import collect_rows
from dlearn.optim.groups import GroupReader, is_plain
from dlearn.optim.layout import Slot
from dlearn.optim.likeness import checksum
from dlearn.optim.lost_ranks import NO_VIEW, VIEW
from dlearn.stack import AgentStack
from dlearn.tensors import local_part
from dlearn.transport import Transport
from dlearn.transport.placement import Placement

log = logging.getLogger(__name__)

Columns = dict[str, Sequence[Tensor]]  # name -> that tensor of each agent here
# In the part "model": each agent's options in each group, where they are not those that are saved.
OPTIONS = "own options"


class Consolidated(NamedTuple):
    """Both are of one moment, whoever is lost afterwards."""

    state: dict[str, Any]
    agents: list[int]  # those that were left


class StateDicts:
    """Its hooks run inside torch's methods, where a user's own hooks see only the stored form."""

    def __init__(self, engine: Engine, reader: GroupReader, local_step: str | None) -> None:
        self._engine, self._reader, self._local_step = engine, reader, local_step
        self.consolidated: Consolidated | None = None  # until the state changes
        self._loading: dict[str, Any] = {}

    def consolidate(self, to: int, groups: Sequence[Group]) -> bool:
        """Whether this rank holds the result. The first survivor stands in for a lost `to`."""
        engine, slots = self._engine, self._reader.slots
        placement, transport = engine.placement, engine.placement.transport
        if engine.channel.placement.transport.between_sites:
            raise InputError(
                "no checkpoint leaves its site, so there is nothing to consolidate: let each site "
                "save its own state_dict()"
            )
        if not placement.agents_of(to):
            lost, to = to, int(placement.owners(np.array(0)))
            log.warning("dlearn: rank %d is lost, so rank %d consolidates the state.", lost, to)
        frozen = [str(i) for i, slot in enumerate(slots) if not slot.tensors[0].requires_grad]
        own, shared = stored_state.detach_rows(engine.state_dict(self._identity()))
        self.consolidated = None
        own.update(_models(self._columns(), frozen, transport))
        everyone = self._reader.placement
        own[f"model/{OPTIONS}"] = [_options_of(groups, agent) for agent in everyone.held]
        if (rows := collect_rows(own, engine.channel, to)) is not None:
            for agent, options in zip(self._agents_left(), rows[f"model/{OPTIONS}"], strict=True):
                for theirs, ours in zip(options, _options_of(groups, agent), strict=True):
                    _keep_differences(theirs, ours)
            whole = stored_state.attach_rows(rows, shared, range(placement.n))
            self.consolidated = Consolidated(whole["state"], self._agents_left())
        return rows is not None

    def pack(self, _: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """From torch's `state_dict` to ours, which is a copy."""
        state, agents = self.consolidated or (
            self._engine.state_dict(self._identity())["state"],
            self._agents_left(),
        )
        groups = saved["param_groups"]
        if len(agents) < self._reader.placement.n:  # It is then the state of a job of these alone.
            groups = [{**group, "lr_ratios": group["lr_ratios"][agents]} for group in groups]
        # A consolidated state is a copy already, and too large to hold twice.
        state = map_nested(lambda leaf: leaf, state) if self.consolidated else copy_state(state)
        own = copy_state(_by_parameter(saved["state"]))
        return {**saved, "state": {**state, **own}, "param_groups": groups}

    def unpack(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """From our `state_dict` to one for torch. Nothing changes yet, as torch may refuse it."""
        state, groups = saved.get("state", {}), saved.get("param_groups", [])
        placement = self._engine.placement
        if state.get("model"):
            everyone = {"agents held": [0, placement.n - 1]}
            self._engine.check_saved(state, {**self._identity(), **everyone})
            state = _own_part(state, placement.held)
            groups = _with_own_options(groups, state["model"].pop(OPTIONS, []), placement.held)
            if len(groups) == len(optimizer.param_groups):  # Ranks may hold more or fewer agents.
                groups = _renumbered(groups, [len(own["params"]) for own in optimizer.param_groups])
        elif VIEW in state.get("progress", {}):
            state = _for_other_survivors(state, placement)
        self._engine.check_saved(state, self._identity())
        if any(len(group["lr_ratios"]) != self._reader.placement.n for group in groups):
            pairs = zip(groups, optimizer.param_groups, strict=False)
            groups = [{**group, "lr_ratios": own["lr_ratios"]} for group, own in pairs]
        own = copy_state(state)
        self._loading = {key: value for key, value in own.items() if isinstance(key, str)}
        return {**saved, "state": _by_parameter(own), "param_groups": groups}

    def finish_loading(self) -> None:
        state, self._loading, self.consolidated = self._loading, {}, None
        _put_back(state.pop("model", {}), self._columns())
        self._engine.load_state_dict({"state": state})

    def _agents_left(self) -> list[int]:
        everyone, now = self._reader.placement, self._engine.placement
        ranks = filter(now.agents_of, range(now.transport.size))
        return [agent for rank in ranks for agent in everyone.agents_of(rank)]

    def _columns(self) -> Columns:
        reader = self._reader
        return _model_columns(reader.slots, reader.modules, reader.stacked)

    def _identity(self) -> dict[str, Any]:
        shapes = [list(slot.shape) for slot in self._reader.slots]
        return {"shapes": shapes, "optimizer_class": self._local_step}


def _model_columns(slots: Sequence[Slot], modules: Sequence[nn.Module], stacked: bool) -> Columns:
    """The agents' parameters, and their buffers if the optimizer was given modules."""
    columns: Columns = {str(index): slot.tensors for index, slot in enumerate(slots)}
    buffers = [dict(module.named_buffers()) for module in modules]
    if modules:
        for name in sorted(buffers[0].keys() & modules[0].state_dict().keys()):
            if all(name in own for own in buffers):
                short = name.removeprefix("module.") if isinstance(modules[0], AgentStack) else name
                columns[f"buffer {short}"] = [own[name] for own in buffers]
    if stacked:
        return {name: column[0].detach().unbind() for name, column in columns.items()}
    return {name: [local_part(one.detach()) for one in column] for name, column in columns.items()}


def _models(columns: Columns, frozen: Sequence[str], transport: Transport) -> Rows:
    """The columns, but for the `frozen` ones that all agents share. Every rank must call it."""
    own = {name: [checksum([tensor], None) for tensor in columns[name]] for name in frozen}
    everyone = transport.gather(own)
    shared = [n for n in frozen if len({one for part in everyone for one in part.get(n, [0])}) == 1]
    return {f"model/{name}": list(own) for name, own in columns.items() if name not in shared}


def _options_of(groups: Sequence[Group], agent: int) -> list[Group]:
    """What a scheduler on that agent's rank may have changed."""
    return [
        {
            **{key: value for key, value in group.items() if key != "params" and is_plain(value)},
            "lr": float(group["lr"]),
            "lr_ratios": group["lr_ratios"][agent].item(),
        }
        for group in groups
    ]


def _keep_differences(theirs: Group, ours: Group) -> None:
    for key in [key for key in theirs if key in ours and theirs[key] == ours[key]]:
        del theirs[key]


def _with_own_options(groups: list[Group], options: list[list[Group]], held: range) -> list[Group]:
    """The groups of a process that holds these agents. It follows the one with the largest lr."""
    if not options:
        return groups
    if any("initial_lr" in own for changes in options for own in changes):
        warnings.warn(
            "dlearn: this rank's scheduler began from another lr than that of the rank that saved. "
            "If you load that rank's scheduler too, its steps will replace these. Save a scheduler "
            "on each rank, or give all steps to the optimizer, as lr=[...].",
            stacklevel=2,
        )
    merged = []
    for group, *changes in zip(groups, *options, strict=True):
        lrs = [float(own.get("lr", group["lr"])) for own in changes]
        largest, ratios = max(lrs), group["lr_ratios"].clone()
        for agent, own, lr in zip(held, changes, lrs, strict=True):
            ratios[agent] = own.get("lr_ratios", ratios[agent]) * (lr / largest if largest else 1)
        merged.append({**group, **changes[lrs.index(largest)], "lr_ratios": ratios})
    return merged


def _own_part(state: dict[str, Any], held: range) -> dict[str, Any]:
    """From a consolidated state, that of a process that holds these agents."""
    rows, shared = stored_state.detach_rows({"state": state})
    own = stored_state.cut(rows, slice(held.start, held.stop))
    return stored_state.attach_rows(own, shared, held)["state"]


def _for_other_survivors(state: dict[str, Any], placement: Placement) -> dict[str, Any]:
    """Round a loss, each rank's file has the agents that it knew of. All then start afresh."""
    header, held = state["header"], placement.held
    first, last = header["identity"]["agents held"]
    if header["identity"]["number of agents"] == placement.n or last - first + 1 != len(held):
        return state
    place = {"number of agents": placement.n, "agents held": [held.start, held.stop - 1]}
    return {
        **state,
        "header": {**header, "identity": {**header["identity"], **place}},
        "progress": {**state["progress"], VIEW: NO_VIEW},
    }


@torch.no_grad()
def _put_back(saved: dict[str, Any], columns: Columns) -> None:
    """Give each agent its own parameters and buffers again."""
    if unknown := saved.keys() - columns.keys():
        raise InputError(
            f"the saved state holds each agent's {min(unknown)}, which this optimizer cannot "
            "reach: give it the model itself, as when it was saved, and not only its parameters"
        )
    for name, tensors in saved.items():
        for tensor, value in zip(columns[name], tensors, strict=True):
            tensor.copy_(value)


def _by_parameter(state: dict[Any, Any]) -> dict[int, Any]:
    """What a subclass keeps under `self.state[parameter]`, which torch numbers and loads."""
    return {key: value for key, value in state.items() if isinstance(key, int)}


def _renumbered(groups: list[dict[str, Any]], sizes: list[int]) -> list[dict[str, Any]]:
    renumbered, start = [], 0
    for group, size in zip(groups, sizes, strict=True):
        renumbered.append({**group, "params": list(range(start, start + size))})
        start += size
    return renumbered
