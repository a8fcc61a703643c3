"""Checks at set-up that the agents' models are one model, beyond having the same shapes."""

import warnings
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dlearn.errors import InputError
from dlearn.optim.agents import Agents
from dlearn.optim.layout import Slot
from dlearn.tensors import inner_tensors, local_part
from dlearn.transport.placement import Placement

SAMPLE = 256  # entries of each parameter


def compare_agents(given: Agents, slots: Sequence[Slot], placement: Placement) -> bool:
    """Warn of what looks unintended, and say whether the agents start apart."""
    _warn_if_layers_look_like_agents(given.container, placement)
    frozen = [slot.tensors for slot in slots if not slot.tensors[0].requires_grad]
    if given.stacked:
        frozen = [tensors[0].detach().unbind() for tensors in frozen]
    _warn_if_frozen_differ(list(zip(*frozen, strict=True)), placement)
    return _start_apart(slots, placement)


def check_order(names: Sequence[list[str] | None], placement: Placement) -> None:
    """Parameters are matched by position. `names` has each agent's here, where they are known."""
    distinct = dict.fromkeys(tuple(own) for own in names if own)
    everyone = [own for part in placement.transport.gather(list(distinct)) for own in part]
    for other in everyone[1:]:
        if other != everyone[0] and sorted(other) == sorted(everyone[0]):
            first, second = next((a, b) for a, b in zip(everyone[0], other, strict=True) if a != b)
            raise InputError(
                f"the agents list their parameters in different orders, so {first} would be mixed "
                f"with {second}. Build the models alike; a loop over a set may be the cause."
            )


def _warn_if_frozen_differ(frozen: Sequence[Sequence[Tensor]], placement: Placement) -> None:
    """`frozen` has, for each agent here, the parameters that nothing will ever mix."""
    own = {checksum(tensors) for tensors in frozen}
    if len({one for part in placement.transport.gather(list(own)) for one in part}) > 1:
        warnings.warn(
            "dlearn: the agents' frozen parameters differ, and frozen ones are never mixed. Unless "
            "that is meant, build all models from one seed, or load the same weights into each.",
            stacklevel=4,
        )


def _start_apart(slots: Sequence[Slot], placement: Placement) -> bool:
    """Whether the agents' trainable parameters differ, with a warning if that harms a network."""
    trained = [slot for slot in slots if slot.tensors[0].requires_grad]
    if not trained:
        return False
    held = len(placement.held)
    x = torch.cat([_sample(slot, held) for slot in trained], dim=1)
    error = placement.consensus_error(x)
    has_layers = sum(len(slot.shape) > 1 for slot in trained) > 1
    weights = [_sample(slot, held) for slot in trained if len(slot.shape) > 1]
    if has_layers and placement.consensus_error(torch.cat(weights, dim=1)) > 0.5:
        warnings.warn(
            "dlearn: the agents' networks start from unrelated weights, which the first steps will "
            "average towards zero. Build all from one seed, and then call torch.seed(); or "
            "copy.deepcopy one model.",
            stacklevel=4,
        )
    return error > 1e-6


def _warn_if_layers_look_like_agents(params: nn.Module | None, placement: Placement) -> None:
    if not isinstance(params, nn.ModuleList) or len(params) == 1:
        return
    dist = torch.distributed
    in_job = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    is_model = type(params).forward is not nn.ModuleList.forward
    if is_model or (in_job and placement.transport.handle is None):
        warnings.warn(
            f"dlearn: the {len(params)} entries of this ModuleList are taken for agents, and will "
            "be mixed with each other. If it is one model, pass model.parameters(); if they are "
            "agents, pass list(models).",
            stacklevel=4,
        )


def checksum(tensors: Sequence[Tensor], most: int | None = SAMPLE) -> int:
    """Of up to `most` entries of each tensor."""
    total = 0
    for tensor in (part for whole in tensors for part in _plain_parts(whole)):
        values = _spaced(tensor.detach().reshape(1, -1), most).cpu().contiguous()
        total = zlib.crc32(values.resolve_conj().view(-1).view(torch.uint8).numpy().data, total)
    return total


def _plain_parts(tensor: Tensor) -> list[Tensor]:
    if inner := inner_tensors(tensor):
        return [part for one in inner.values() for part in _plain_parts(one)]
    if tensor.layout is not torch.strided:
        entries = tensor.detach().to_sparse().coalesce()
        return [entries.indices(), entries.values()]
    return [tensor] if tensor.numel() else []


def _sample(slot: Slot, held: int) -> Tensor:
    lines = held if len(slot.tensors) == 1 else 1
    tensors = (local_part(tensor.detach()) for tensor in slot.tensors)
    parts = [_spaced(tensor.reshape(lines, -1), SAMPLE).cpu() for tensor in tensors]
    return torch.cat(parts).real.double()


def _spaced(rows: Tensor, most: int | None) -> Tensor:
    return rows[:, :: rows.shape[1] // most + 1] if most else rows
