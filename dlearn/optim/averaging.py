"""One module from the models of all the agents of a job."""

from typing import Any

import torch
from torch import nn

from dlearn.errors import InputError
from dlearn.modules import filled_copy, named_tensors
from dlearn.ranks.placement import Placement
from dlearn.stack import AgentStack


def average_model(models: Any, placement: Placement) -> nn.Module:
    """`models` is the module, list or `AgentStack` that this process holds."""
    if isinstance(models, AgentStack):
        return models.reduced(placement.average)
    alone = isinstance(models, nn.Module) and not isinstance(models, nn.ModuleList)
    modules = [models] if alone else list(models)
    if len(modules) != len(placement.held):
        raise InputError(f"got {len(modules)} models for {len(placement.held)} agents")
    tensors = [named_tensors(module) for module in modules]
    means = {
        name: placement.average(torch.stack([own[name] for own in tensors])) for name in tensors[0]
    }
    return filled_copy(modules[0], means)
