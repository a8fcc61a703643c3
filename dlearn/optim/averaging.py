"""One module from the models of all the agents of a job."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from dlearn.errors import InputError
from dlearn.modules import filled_copy, learned_buffers, named_tensors, warn_if_apart
from dlearn.optim.likeness import checksum
from dlearn.optim.shards import is_shard
from dlearn.stack import find_stack
from dlearn.tensors import inner_tensors
from dlearn.transport.placement import Placement


class Variety(NamedTuple):
    """How one tensor of the model differs between the agents of the job."""

    has_one_form: bool  # shape and dtype
    has_one_value: bool  # known only for those that no gradient moves


def average_model(models: Any, placement: Placement) -> nn.Module:
    """`models` is the module, list or `AgentStack` that this process holds."""
    stack = find_stack(models)
    with placement.transport.together():
        modules = [stack.module] if stack else _modules(models, len(placement.held))
        count = stack.n if stack else len(modules)
        if count != len(placement.held):
            raise InputError(f"got {count} models for {len(placement.held)} agents")
        if any(map(is_shard, modules[0].parameters())):
            raise InputError(
                "a sharded model cannot be copied: load its full state_dict into a plain model, "
                "and average that"
            )
    own = [named_tensors(module) for module in modules]
    placement.transport.agree({"the number of the model's tensors": len(own[0])})
    columns = {
        name: first.unbind() if stack else [tensors[name] for tensors in own]
        for name, first in own[0].items()
    }
    varieties = _varieties(list(columns.values()), placement)
    stored, learned = modules[0].state_dict().keys(), learned_buffers(modules[0])

    means = {}
    for (name, column), variety in zip(columns.items(), varieties, strict=True):
        # One that is not stored is a cache, such as a table of positions, which grows as needed.
        if variety.has_one_value or not (variety.has_one_form or name in stored):
            if stack:
                means[name] = column[0]
        elif not variety.has_one_form:
            raise InputError(
                f"{name} differs in shape or dtype between the agents, so it has no average. If it "
                "is a cache, register it with persistent=False."
            )
        elif inner_tensors(column[0]):
            raise InputError(
                f"{name} is quantised or packed, and differs between the agents, so it has no "
                "average. Load the same weights on all."
            )
        else:
            rows = (own[0][name] if stack else torch.stack(column)).detach()
            means[name] = placement.average(rows)
            if name in learned:
                spread, size = placement.norms((rows - means[name]).float(), rows.float())
                warn_if_apart(name, spread / size if size else 0.0)
    return filled_copy(modules[0], means)


def _modules(models: Any, held: int) -> list[nn.Module]:
    # With one agent here, a longer ModuleList can only be that agent's model.
    are_agents = isinstance(models, nn.ModuleList) and (held > 1 or len(models) == 1)
    modules = [models] if isinstance(models, nn.Module) and not are_agents else list(models)
    return list(map(_without_ddp, modules))


def _without_ddp(model: nn.Module) -> nn.Module:
    """Also where `torch.compile` wraps that wrapper."""
    children = list(model.children())
    for wrapper in [model, *children] if len(children) == 1 else [model]:
        if isinstance(wrapper, DistributedDataParallel):
            return wrapper.module
    return model


def _varieties(columns: Sequence[Sequence[Tensor]], placement: Placement) -> list[Variety]:
    def marks(tensor: Tensor) -> tuple[str, int]:
        form = f"{list(tensor.shape)} {tensor.dtype}"
        return form, -1 if tensor.requires_grad else checksum([tensor], None)

    by_rank = placement.transport.gather([sorted(set(map(marks, column))) for column in columns])
    varieties = []
    for parts in zip(*by_rank, strict=True):
        forms, sums = map(set, zip(*(mark for part in parts for mark in part), strict=True))
        varieties.append(Variety(len(forms) == 1, len(forms) == len(sums) == 1 and sums != {-1}))
    return varieties
