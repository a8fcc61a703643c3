"""Averages over all the agents of a job, and how far the agents are from them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.ranks import Ranks


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def copy_module(module: nn.Module) -> nn.Module:
    """`deepcopy`, even where a forward pass left results on the module, as weight_norm does."""
    results: dict[int, Any] = {}
    for value in (value for part in module.modules() for value in vars(part).values()):
        if isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value):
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


def average(values: Tensor | Sequence[Tensor], n: int, ranks: Ranks) -> Tensor:
    """Over the n agents: the mean of real tensors, and the largest of integer ones."""
    stacked = (values if isinstance(values, Tensor) else torch.stack(list(values))).detach()
    if stacked.is_floating_point() or stacked.is_complex():
        wide = torch.promote_types(stacked.dtype, torch.float64)
        return (ranks.sum(stacked.sum(0, dtype=wide)) / n).to(stacked.dtype)
    return ranks.max(stacked.amax(0).long()).to(stacked.dtype)


def norms(ranks: Ranks, *matrices: Tensor) -> list[float]:
    """The Frobenius norm of each matrix, over the rows of all ranks."""
    flat = (rows.reshape(-1) for rows in matrices)
    return [total**0.5 for total in ranks.totals(*(values.dot(values).item() for values in flat))]


def consensus_error(x: Tensor, n: int, ranks: Ranks) -> float:
    """‖x − 1x̄ᵀ‖_F / ‖x‖_F."""
    spread, size = norms(ranks, x - average(x, n, ranks), x)
    return spread / size if size else 0.0
