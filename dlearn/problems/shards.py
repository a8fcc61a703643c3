"""The agents' rows, packed for batched products."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.problems.kernel import allocate

# Agents share a batch when padding to the largest of them adds at most this much.
MAX_PADDING = 1.25


@dataclass
class Batch:
    """Agents with about as many rows each. Rows of zeros pad the shorter ones."""

    agents: Tensor
    design: Tensor  # [agents, rows, columns], with the intercept's column of ones last
    targets: Tensor  # [agents, outputs, rows]
    real: Tensor  # [agents, rows], False on padding


def read_rows(features: Any, targets: Any) -> tuple[Tensor, Tensor, Tensor]:
    """All rows and targets in float64, agent after agent, and the number that each agent holds."""
    rows, sizes = _concatenate("features", features, ndim=2)
    values, target_sizes = _concatenate("targets", targets, ndim=1)
    if len(sizes) != len(target_sizes):
        raise InputError(f"got features for {len(sizes)} agents, targets for {len(target_sizes)}")
    if (sizes != target_sizes).any():
        agent = int((sizes != target_sizes).int().argmax())
        raise InputError(
            f"agent {agent} has {sizes[agent]} rows of features but {target_sizes[agent]} targets"
        )
    if sizes.min() == 0:
        raise InputError(f"agent {sizes.argmin()} has no rows: use fewer agents")
    for name, table in (("features", rows), ("targets", values[:, None])):
        finite = table.sum(1).isfinite()
        if not finite.all():
            row = int(finite.int().argmin())
            agent = int(torch.searchsorted(sizes.cumsum(0), row, right=True))
            raise InputError(
                f"the {name} of agent {agent} are not finite in row {row - sizes[:agent].sum()}"
            )
    return rows, values.to(rows.device), sizes


def pack(rows: Tensor, targets: Tensor, sizes: Tensor, intercept: bool) -> list[Batch]:
    """`targets` is [rows, outputs]."""
    sizes = sizes.to(rows.device)
    starts, width = sizes.cumsum(0) - sizes, rows.shape[1]
    batches = []
    for agents in _similar(sizes):
        offsets = torch.arange(int(sizes[agents].max()), device=rows.device)
        real = offsets < sizes[agents, None]
        index = (starts[agents, None] + offsets) * real
        design = allocate(rows, *index.shape, width + intercept).fill_(1)
        whole = len(agents) == len(sizes) and real.all()
        design[..., :width] = rows.view(*index.shape, width) if whole else rows[index]
        design[~real] = 0
        batches.append(Batch(agents, design, targets[index].mT.contiguous(), real))
    return batches


def _similar(sizes: Tensor) -> Iterator[Tensor]:
    left = torch.ones_like(sizes, dtype=torch.bool)
    while left.any():
        # A few rows of padding cost less than one more batched call.
        chosen = left & (sizes <= max(MAX_PADDING * int(sizes[left].min()), 4))
        yield chosen.nonzero().flatten()
        left &= ~chosen


def _concatenate(name: str, arrays: Any, ndim: int) -> tuple[Tensor, Tensor]:
    form = "[rows, features]" if ndim == 2 else "[rows]"
    try:
        if isinstance(arrays, Tensor | np.ndarray) and arrays.ndim == ndim + 1 and len(arrays):
            stacked = _tensor(arrays)
            return stacked.flatten(0, 1), torch.full((len(stacked),), stacked.shape[1])
        parts = [_tensor(array) for array in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one numeric {form} array per agent: {error}") from None
    if not parts:
        raise InputError(f"{name} must hold one {form} array per agent, and is empty")
    if ndim == 1:
        parts = [part[:, 0] if part.shape[1:] == (1,) else part for part in parts]
    for agent, part in enumerate(parts):
        if part.ndim != ndim or part.shape[1:] != parts[0].shape[1:]:
            first = f", and agent 0 has {list(parts[0].shape)}" if agent else ""
            raise InputError(
                f"{name} must hold one {form} array per agent, all of one width: "
                f"agent {agent} has shape {list(part.shape)}{first}"
            )
    return torch.cat(parts), torch.tensor([len(part) for part in parts])


def _tensor(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().double().contiguous()
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"]))
