"""Copies of torch modules, and their tensors by name."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def copy_module(module: nn.Module) -> nn.Module:
    """`deepcopy`, even where a forward pass left results on the module, as weight_norm does."""
    results: dict[int, Any] = {}
    for value in (value for part in module.modules() for value in vars(part).values()):
        # Torch has no public test for a tensor that escaped from vmap.
        if isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value):  # noqa: SLF001
            results[id(value)] = None  # It cannot be read outside the vmap that made it.
        elif isinstance(value, Tensor) and not value.is_leaf:
            results[id(value)] = value.detach().clone()
    return copy.deepcopy(module, results)


def filled_copy(template: nn.Module, values: Mapping[str, Tensor]) -> nn.Module:
    """A copy of `template` with these parameters and buffers, sharing no memory with them."""
    module = copy_module(template)
    for name, tensor in named_tensors(module).items():
        tensor.data = values[name].detach().clone()
    return module
