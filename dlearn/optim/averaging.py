"""One module from the models of all the agents of a job."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from dlearn.errors import InputError
from dlearn.modules import caches, filled_copy, learned_buffers, named_tensors, warn_if_apart
from dlearn.optim.likeness import checksum
from dlearn.optim.shards import is_shard
from dlearn.stack import find_stack
from dlearn.tensors import inner_tensors
from dlearn.transport.placement import Placement

FEW = 64  # entries, which a site's checksum might give away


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
    unstored, learned = caches(modules[0]), learned_buffers(modules[0])
    # Between sites a cache stays at home, since it may hold that site's rows.
    at_home = unstored if placement.transport.between_sites else set()
    names = [name for name in own[0] if name not in at_home]
    columns = {
        name: own[0][name].unbind() if stack else [tensors[name] for tensors in own]
        for name in _in_one_order(names, placement)
    }
    varieties = _varieties(list(columns.values()), placement)

    means = {name: rows[0] for name, rows in own[0].items()} if stack else {}
    for (name, column), variety in zip(columns.items(), varieties, strict=True):
        # One that is not stored is a cache, such as a table of positions, which grows as needed.
        if variety.has_one_value or (name in unstored and not variety.has_one_form):
            continue
        if not variety.has_one_form:
            raise InputError(
                f"{name} differs in shape or dtype between the agents, so it has no average. If it "
                "is a cache, register it with persistent=False."
            )
        if inner_tensors(column[0]):
            raise InputError(
                f"{name} is quantised or packed, and differs between the agents, so it has no "
                "average. Load the same weights on all."
            )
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
    children = dict(model.named_children())
    inner = children["_orig_mod"] if list(children) == ["_orig_mod"] else model
    return inner.module if isinstance(inner, DistributedDataParallel) else model


def _in_one_order(names: list[str], placement: Placement) -> list[str]:
    """Tensors are paired by name if all ranks have the same names, and else by position."""
    marks = placement.transport.share(
        lambda: zlib.crc32(repr(sorted(names)).encode()),
        {"the number of the model's tensors": len(names)},
    )
    return sorted(names) if len(set(marks)) == 1 else names


def _varieties(columns: Sequence[Sequence[Tensor]], placement: Placement) -> list[Variety]:
    def marks(tensor: Tensor) -> tuple[str, int]:
        form = f"{list(tensor.shape)} {tensor.dtype}"
        is_plain = tensor.layout is torch.strided and not inner_tensors(tensor)
        is_telling = placement.transport.between_sites and is_plain and tensor.numel() <= FEW
        return form, -1 if tensor.requires_grad or is_telling else checksum([tensor], None)

    by_rank = placement.transport.gather([sorted(set(map(marks, column))) for column in columns])
    varieties = []
    for parts in zip(*by_rank, strict=True):
        forms, sums = map(set, zip(*(mark for part in parts for mark in part), strict=True))
        varieties.append(Variety(len(forms) == 1, len(forms) == len(sums) == 1 and sums != {-1}))
    return varieties
