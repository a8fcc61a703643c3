"""One module from the models of all the agents of a job."""

from typing import Any

import torch
from torch import Tensor, nn

from dlearn.errors import InputError
from dlearn.modules import filled_copy, named_tensors
from dlearn.stack import find_stack
from dlearn.transport.placement import Placement


def average_model(models: Any, placement: Placement) -> nn.Module:
    """`models` is the module, list or `AgentStack` that this process holds."""
    held, stack = len(placement.held), find_stack(models)
    if stack:
        modules = [stack.module]
    elif isinstance(models, nn.ModuleList) and (held > 1 or len(models) == 1):
        modules = list(models)
    else:  # With one agent here, a longer ModuleList can only be that agent's model.
        modules = [models] if isinstance(models, nn.Module) else list(models)
    with placement.transport.together():
        count = stack.n if stack else len(modules)
        if count != held:
            raise InputError(f"got {count} models for {held} agents")
    own = [named_tensors(module) for module in modules]
    placement.transport.agree({"the number of the model's tensors": len(own[0])})
    uneven = _uneven(own, stacked=stack is not None, placement=placement)
    stored = modules[0].state_dict().keys()

    means = {}
    for index, (name, first) in enumerate(own[0].items()):
        if index not in uneven:
            rows = first if stack else torch.stack([tensors[name] for tensors in own])
            means[name] = placement.average(rows)
        elif name not in stored:  # A cache, such as a table of positions, which grows as needed.
            means[name] = first[0] if stack else first
        else:
            raise InputError(
                f"{name} differs in shape or dtype between the agents, so it has no average. If it "
                "is a cache, register it with persistent=False."
            )
    return filled_copy(modules[0], means)


def _uneven(own: list[dict[str, Tensor]], stacked: bool, placement: Placement) -> set[int]:
    """The positions of the tensors that are not alike on all agents."""
    forms = [
        sorted({f"{list(one[name].shape[stacked:])} {one[name].dtype}" for one in own})
        for name in own[0]
    ]
    by_tensor = zip(*placement.transport.gather(forms), strict=True)
    return {index for index, transport in enumerate(by_tensor) if len(set().union(*transport)) > 1}
