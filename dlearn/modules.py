"""Copies of torch modules, their tensors by name, and their nested arguments."""

import copy
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.tensors import inner_tensors

STATISTICS = ("running_mean", "running_var")  # Their mean is meaningful however they differ.
APART = 0.1


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def map_nested(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """`function` on each leaf of like arguments, through tuples, lists, dicts and dataclasses."""

    def at(entry: Callable[[Any], Any]) -> Any:
        return map_nested(function, entry(first), *map(entry, others))

    if isinstance(first, dict):
        mapped = copy.copy(first)
        for key in first:
            mapped[key] = at(itemgetter(key))
        return mapped
    if isinstance(first, tuple | list | deque):
        entries = [at(itemgetter(index)) for index in range(len(first))]
        kind: Any = type(first)
        return kind(*entries) if hasattr(first, "_fields") else kind(entries)
    if is_dataclass(first) and not isinstance(first, type):
        return replace(first, **{f.name: at(attrgetter(f.name)) for f in fields(first) if f.init})
    return function(first, *others)


def copy_state(state: Any) -> Any:
    """`deepcopy`, even of tensors that know no `clone`, such as an 8-bit optimizer's."""
    copies: dict[int, Any] = {}

    def note(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and (parts := inner_tensors(leaf)):
            wrapper: Any = leaf
            copies[id(leaf)] = wrapper.__tensor_unflatten__(
                copy_state(parts), wrapper.__tensor_flatten__()[1], leaf.shape, leaf.stride()
            )
        return leaf

    map_nested(note, state)
    return copy.deepcopy(state, copies)


def copy_module(module: nn.Module) -> nn.Module:
    """`deepcopy`, even where a forward pass left results on the module, as weight_norm does."""
    results: dict[int, Any] = {}
    for value in (value for part in module.modules() for value in vars(part).values()):
        if isinstance(value, Tensor) and torch.func.debug_unwrap(value) is not value:
            results[id(value)] = None  # It cannot be read outside the vmap that made it.
        elif isinstance(value, Tensor) and not value.is_leaf:
            results[id(value)] = value.detach().clone()
    return copy.deepcopy(module, results)


def filled_copy(template: nn.Module, values: Mapping[str, Tensor]) -> nn.Module:
    """A copy of `template` with some parameters and buffers replaced. It shares no memory."""
    module = copy_module(template)
    for name, tensor in named_tensors(module).items():
        if name in values:
            tensor.data = values[name].detach().clone()
    return module


def caches(model: nn.Module) -> set[str]:
    """Buffers that are not stored. Each is asked of its own module, as a wrapper may rename it."""
    return {
        f"{prefix}.{name}" if prefix else name
        for prefix, module in model.named_modules()
        if (buffers := dict(module.named_buffers(recurse=False)))
        for name in buffers.keys() - module.state_dict().keys()
    }


def learned_buffers(module: nn.Module) -> list[str]:
    """The names of the real buffers that are saved, but for a normalisation's statistics."""
    unstored = caches(module)
    return [
        name
        for name, buffer in module.named_buffers()
        if name not in unstored and buffer.is_floating_point() and not name.endswith(STATISTICS)
    ]


def warn_if_apart(name: str, distance: float) -> None:
    """`distance` is that of the agents' buffers from their mean, over their size."""
    if distance > APART:
        warnings.warn(
            f"dlearn: the agents' buffers {name} differ by {distance:.0%}, since buffers are never "
            "mixed. If each agent has learned its own, as with a codebook, their mean may be "
            "useless: make it a parameter, or keep each agent's own model.",
            stacklevel=2,
        )
