"""Reads the forms that `params` may take, and checks that the agents' models match."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor, nn

from dlearn.errors import InputError
from dlearn.ranks import Ranks
from dlearn.ranks.placement import Placement
from dlearn.stack import AGENTS_MARK

Group = dict[str, Any]


class Stacked(NamedTuple):
    """Tensors, or groups of them, whose first axis runs over `n` agents."""

    params: list[Any]
    n: int


def read_agents(params: Any) -> list[list[Group]] | Stacked:
    """Each agent's parameter groups; or, for the parameters of stacks, their groups."""
    if isinstance(params, Stacked):
        return Stacked(_groups(params.params), params.n)
    entries = _entries(params)
    groups = [group for entry in entries for group in entry]
    tensors = [tensor for group in groups for tensor in group["params"]]
    if any(map(nn.parameter.is_lazy, tensors)):
        raise InputError("a model has lazy parameters: run one batch through it first")
    counts = {getattr(tensor, AGENTS_MARK, 0) for tensor in tensors}
    if len(counts) > 1:
        raise InputError("params mixes an AgentStack with plain models, or with another size")
    if count := max(counts, default=0):
        return Stacked(groups, count)
    for agent, own in enumerate(entries):
        if len(own) != len(entries[0]):
            raise InputError(
                f"agent {agent} has {len(own)} parameter groups, agent 0 has {len(entries[0])}"
            )
    return entries


def by_group(given: list[list[Group]] | Stacked) -> tuple[int, list[list[Group]]]:
    """The number of agents, and for each parameter group the agents' parts of it."""
    if isinstance(given, Stacked):
        return given.n, [[group] for group in given.params]
    return len(given), [list(parts) for parts in zip(*given, strict=True)]


def place(count: int, n: int, group: dist.ProcessGroup | None) -> Placement:
    """Where a process with `count` of the n agents stands among the others."""
    if count == n and group is None:
        return Placement.alone(n)
    if count > n:
        raise InputError(f"the topology has {n} agents, but params holds {count}.")
    if not (dist.is_available() and dist.is_initialized()):
        raise InputError(
            f"the topology has {n} agents, but params holds {count}. Pass a list with one model "
            "per agent, or an AgentStack; or start torch.distributed, so that other ranks hold "
            "the rest."
        )
    ranks = Ranks(group or dist.group.WORLD)
    ranks.agree({"the graph": f"{n} agents"})
    counts = ranks.gather(count)
    if sum(counts) != n:
        raise InputError(f"the topology has {n} agents, but the ranks hold {counts}")
    return Placement(ranks, counts)


def _entries(params: Any) -> list[list[Group]]:
    if isinstance(params, nn.Module) and not isinstance(params, nn.ModuleList):
        return [_groups(params)]
    entries = _ordered(params)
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
    return [{**group, "params": tensors_of(group["params"])} for group in groups]


def tensors_of(params: Any) -> list[Tensor]:
    """The tensors of a module or an iterable, with tied weights listed once."""
    if isinstance(params, nn.Module):
        return list(params.parameters())
    tensors = []
    for entry in [params] if isinstance(params, Tensor) else _ordered(params):
        if _is_parameter(entry):
            tensors.append(entry if isinstance(entry, Tensor) else entry[1])
        else:
            tensors += tensors_of(entry)
    return list(dict.fromkeys(tensors))


def check_alike(groups: Sequence[Group], first: int) -> None:
    """Refuse agents whose groups differ in anything but their values and their steps."""
    shapes = [[tuple(tensor.shape) for tensor in group["params"]] for group in groups]
    for agent, (group, own) in enumerate(zip(groups, shapes, strict=True), start=first):
        if own != shapes[0]:
            raise InputError(
                f"the agents' models must have the same shapes: agent {agent} has {own}, "
                f"agent {first} has {shapes[0]}"
            )
        for option in ("nesterov", "maximize", "dampening"):
            if group.get(option):
                raise InputError(f"these optimizers do not support SGD's option {option}")
        for option in ("momentum", "weight_decay"):
            if group[option] != groups[0][option]:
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
    return [{**group, "params": tensors_of(group["params"])} for group in entries]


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
