"""All agents' state in one `state_dict`, for frameworks that save on one rank only."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.errors import InputError
from dlearn.optim import saved_state
from dlearn.optim.layout import Slot
from dlearn.optim.likeness import checksum
from dlearn.optim.saved_state import Rows
from dlearn.ranks import Ranks
from dlearn.stack import AgentStack
from dlearn.tensors import from_bytes, to_bytes

Columns = dict[str, Sequence[Tensor]]  # name -> that tensor of each agent here


def model_columns(slots: Sequence[Slot], modules: Sequence[nn.Module], stacked: bool) -> Columns:
    """The agents' parameters, and their buffers if the optimizer was given modules."""
    columns: Columns = {str(index): slot.tensors for index, slot in enumerate(slots)}
    buffers = [dict(module.named_buffers()) for module in modules]
    if modules:
        for name in sorted(buffers[0].keys() & modules[0].state_dict().keys()):
            if all(name in own for own in buffers):
                short = name.removeprefix("module.") if isinstance(modules[0], AgentStack) else name
                columns[f"buffer {short}"] = [own[name] for own in buffers]
    return {name: one[0].detach().unbind() if stacked else one for name, one in columns.items()}


def gather(
    rows: Rows, columns: Columns, frozen: Sequence[str], ranks: Ranks, to: int
) -> Rows | None:
    """On rank `to`, the rows and the models of all agents. Every rank must call it.

    Of the `frozen` columns it leaves out those that all agents share, as they can be large.
    """
    own = {name: [checksum([tensor], None) for tensor in columns[name]] for name in frozen}
    everyone = ranks.gather(own)
    shared = [n for n in frozen if len({one for part in everyone for one in part.get(n, [0])}) == 1]
    models = {
        f"model/{name}": [tensor.detach().cpu().clone() for tensor in column]
        for name, column in columns.items()
        if name not in shared
    }
    parts = ranks.collect(to_bytes({**rows, **models}), to)
    return saved_state.joined([from_bytes(part) for part in parts]) if parts else None


def own_part(state: dict[str, Any], held: range) -> dict[str, Any]:
    """From a consolidated state, that of a process that holds these agents."""
    rows, shared = saved_state.detach_rows({"state": state})
    own = saved_state.cut(rows, slice(held.start, held.stop))
    return saved_state.attach_rows(own, shared, held)["state"]


@torch.no_grad()
def put_back(saved: dict[str, Any], columns: Columns) -> None:
    """Give each agent its own parameters and buffers again."""
    if unknown := saved.keys() - columns.keys():
        raise InputError(
            f"the saved state holds each agent's {min(unknown)}, which this optimizer cannot "
            "reach: give it the model itself, as when it was saved, and not only its parameters"
        )
    for name, tensors in saved.items():
        for tensor, value in zip(columns[name], tensors, strict=True):
            tensor.copy_(value)
