"""Reads the forms that `params` may take, and checks that the agents' models match."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor, nn

from dlearn.errors import InputError
from dlearn.stack import AGENTS_MARK, find_stack
from dlearn.transport import Processes, Transport, transport_of
from dlearn.transport.placement import Placement
from dlearn.transport.torch_group import world_with_timeout

Group = dict[str, Any]
NAMES = "dlearn names"  # in an agent's group: those of its parameters, or None


class Stacked(NamedTuple):
    """Tensors, or groups of them, whose first axis runs over `n` agents."""

    params: list[Any]
    n: int


class Agents(NamedTuple):
    """What a process was given."""

    here: int  # how many agents
    groups: list[list[Group]]  # for each parameter group, each agent's part; or a stack's whole
    stacked: bool
    modules: list[nn.Module]  # the agents' or the stack, if modules were given
    container: nn.Module | None  # a ModuleList that was read as one agent for each entry


def read_agents(params: Any) -> Agents:
    if isinstance(params, Stacked):
        return Agents(params.n, [[group] for group in _groups(params.params)], True, [], None)
    container = params if isinstance(params, nn.ModuleList) else None
    is_one_module = isinstance(params, nn.Module) and container is None
    given = [params] if is_one_module else _ordered(params)
    modules = given if all(isinstance(entry, nn.Module) for entry in given) else []
    entries = _entries(given)
    groups = [group for entry in entries for group in entry]
    tensors = [tensor for group in groups for tensor in group["params"]]
    if any(map(nn.parameter.is_lazy, tensors)):
        raise InputError("a model has lazy parameters: run one batch through it first")
    counts = {getattr(tensor, AGENTS_MARK, 0) for tensor in tensors}
    if len(counts) > 1:
        raise InputError("params mixes an AgentStack with plain models, or with another size")
    if count := max(counts, default=0):
        stack = find_stack(modules[0]) if len(modules) == 1 else None
        return Agents(count, [[group] for group in groups], True, [stack] if stack else [], None)
    for agent, own in enumerate(entries):
        if len(own) != len(entries[0]):
            raise InputError(
                f"agent {agent} has {len(own)} parameter groups, agent 0 has {len(entries[0])}"
            )
    by_group = [list(parts) for parts in zip(*entries, strict=True)]
    return Agents(len(entries), by_group, False, modules, container)


def place(given: Agents, n: int, group: Processes, timeout: float) -> Placement:
    """Where this process's agents stand among the n of the job."""
    count = given.here
    if count == n and group is None:
        return Placement.alone(n)
    hint = ""
    if given.container is not None:
        hint = " A ModuleList is read as a list of agents: for one model, pass its parameters()."
    if count > n:
        raise InputError(f"the topology has {n} agents, but params holds {count}.{hint}")
    if not (isinstance(group, Transport) or (dist.is_available() and dist.is_initialized())):
        raise InputError(
            f"the topology has {n} agents, but params holds {count}. Pass a list with one model "
            "per agent, or an AgentStack; or start torch.distributed, so that other ranks hold "
            f"the rest.{hint}"
        )
    on_gpu = any(p.is_cuda for parts in given.groups for p in parts[0]["params"])
    transport = transport_of(group or dist.group.WORLD, on_gpu)
    if group is None and transport.device.type == "cuda":
        transport = transport_of(world_with_timeout(timeout), on_gpu)
    transport.agree({"the graph": f"{n} agents"})
    counts = transport.gather(count)
    if sum(counts) != n:
        raise InputError(f"the topology has {n} agents, but the ranks hold {counts}.{hint}")
    return Placement(transport, counts)


def _entries(entries: list[Any]) -> list[list[Group]]:
    if not entries:
        raise InputError("the optimizer got an empty parameter list")
    if all(isinstance(entry, dict) or _is_parameter(entry) for entry in entries):
        return [_groups(entries)]
    return [_groups(entry) for entry in entries]


def split_group(group: Group | Sequence[Group], held: int) -> list[Group]:
    """One group per agent, from a list of them or from one whose "params" has an entry each."""
    if not isinstance(group, dict):
        groups = list(group)
    elif held == 1:
        groups = [group]
    else:
        groups = [{**group, "params": entry} for entry in _ordered(group["params"])]
    if len(groups) != held:
        raise InputError(
            f"a new group needs one entry per agent that this process holds, {held}; "
            f'got {len(groups)}. Write {{"params": [model.head for model in models]}}.'
        )
    return [_listed(group) for group in groups]


def _names_of(params: Any) -> dict[Tensor, str | None]:
    """The tensors of a module or an iterable, tied ones once, each with its name if known."""
    if isinstance(params, nn.Module):
        return {tensor: name for name, tensor in params.named_parameters()}
    names: dict[Tensor, str | None] = {}
    for entry in [params] if isinstance(params, Tensor) else _ordered(params):
        if isinstance(entry, Tensor):
            names.setdefault(entry)
        elif _is_parameter(entry):
            names.setdefault(entry[1], entry[0])
        else:
            names.update(_names_of(entry))
    return names


def _listed(group: Group) -> Group:
    names = _names_of(group["params"])
    known = None not in names.values()
    return {NAMES: list(names.values()) if known else None, **group, "params": list(names)}


def check_alike(groups: Sequence[Group], options: Iterable[str], first: int) -> None:
    """Refuse agents whose groups differ in their shapes, or in one of these options."""
    shapes = [[tuple(tensor.shape) for tensor in group["params"]] for group in groups]
    for agent, (group, own) in enumerate(zip(groups, shapes, strict=True), start=first):
        if own != shapes[0]:
            raise InputError(
                f"the agents' models must have the same shapes: agent {agent} has {own}, "
                f"agent {first} has {shapes[0]}"
            )
        for option in options:
            if group[option] is not groups[0][option] and group[option] != groups[0][option]:
                raise InputError(
                    f"{option} must be the same for all agents: agent {agent} has "
                    f"{group[option]}, agent {first} has {groups[0][option]}"
                )


def check_unshared(agents: Sequence[Iterable[Tensor]], first: int) -> None:
    owners: dict[tuple[Any, int], int] = {}
    for agent, tensors in enumerate(agents, start=first):
        for tensor in tensors:
            owner = owners.setdefault((tensor.device, tensor.data_ptr() or id(tensor)), agent)
            if owner != agent:
                raise InputError(
                    f"agents {owner} and {agent} share a parameter of shape "
                    f"{tuple(tensor.shape)}. Give each agent its own copy.deepcopy(model), "
                    "and leave a shared frozen part out of the optimizer."
                )


def _groups(agent: Any) -> list[Group]:
    alone = isinstance(agent, nn.Module | Tensor | dict)
    entries: list[Any] = [agent] if alone else _ordered(agent)
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        entries = [{"params": entries}]
    return [_listed(group) for group in entries]


def _is_parameter(entry: Any) -> bool:
    is_named = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)
    return isinstance(entry[1] if is_named else entry, Tensor)


def _ordered(values: Any) -> list[Any]:
    if isinstance(values, Tensor | set | dict | str) or not isinstance(values, Iterable):
        raise TypeError(
            "params must be modules, tensors or group dicts in a list or another ordered "
            f"iterable, got {type(values).__name__}"
        )
    return list(values)
