"""Moves values between the agents' tensors and a matrix with one row per agent."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.tensors import local_part, recycled, upload

SAMPLE = 32  # entries of each gradient


class Slot(NamedTuple):
    """One parameter of the model: a tensor per agent, or one tensor that stacks them."""

    group: int
    tensors: tuple[Tensor, ...]
    shape: tuple[int, ...]


class Layout:
    """The columns of the matrix: the trainable slots side by side, as they stand now.

    The matrix is a copy, so the models keep their own storage and their own memory format.
    """

    # x as it was before half precision rounded it. An entry holds while it rounds to the model's.
    unrounded: Tensor | None = None

    def __init__(self, slots: Sequence[Slot], held: range) -> None:
        self.slots, self._held = list(slots), len(held)
        self._signature = self._observe()
        for slot in slots:
            _check_size(slot, len(held))
            flags = [tensor.requires_grad for tensor in slot.tensors]
            if any(flags) and not all(flags):
                raise InputError(
                    f"a parameter of shape {slot.shape} is frozen on agent "
                    f"{held[flags.index(False)]} but not on agent {held[flags.index(True)]}, so "
                    "they could never agree: freeze it on all agents or on none"
                )
        self.active = [index for index, slot in enumerate(slots) if slot.tensors[0].requires_grad]
        columns = [slots[index].tensors for index in self.active]
        self._tensors = [tensor for row in zip(*columns, strict=True) for tensor in row]
        self._frozen = [p for slot in slots for p in slot.tensors if not p.requires_grad]
        self._lines = self._held if columns and len(columns[0]) == 1 else 1
        self._sizes = [_real(tensor).numel() // self._lines for tensor in self._tensors]
        self.widths = self._sizes[: len(columns)]
        # Half precision would round the tracker's small corrections away.
        dtypes = (_real(tensor).dtype for tensor in self._tensors)
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.rounds = any(_real(tensor).itemsize < 4 for tensor in self._tensors)
        self.device = self._tensors[0].device if self._tensors else torch.device("cpu")
        self._are_real = all(_real(tensor) is tensor for tensor in self._tensors)

    def is_current(self) -> bool:
        return self._signature == self._observe()

    def columns(self) -> dict[int, slice]:
        return columns_of(self.active, self.widths)

    def has_frozen_gradient(self) -> bool:
        return any(p.grad is not None and _real(_gradient(p)).any() for p in self._frozen)

    def parameters(self, out: Tensor | None = None) -> Tensor:
        x = self._gather(self._tensors, out)
        if self.unrounded is not None:
            for (tensor, part), (_, kept) in zip(
                self._pairs(x), self._pairs(self.unrounded), strict=True
            ):
                if tensor.itemsize < 4:
                    torch.where(kept.to(tensor.dtype) == part, kept, part, out=part)
        return x

    def gradients(self, out: Tensor | None = None) -> Tensor:
        return self._gather(list(map(_gradient, self._tensors)), out)

    def gradient_sample(self) -> tuple[Tensor, Tensor]:
        """A few columns of `gradients()`, and the norms of its rows, without that matrix."""
        samples, norms = [], []
        for tensor in self._tensors:
            part = _real(_gradient(tensor)).reshape(self._lines, -1)
            samples.append(part[:, :: part.shape[1] // SAMPLE + 1].to(self.device, copy=True))
            norms.append(torch.linalg.vector_norm(part, dim=1, dtype=self.dtype).to(self.device))
        sample = torch.cat(samples, dim=1).view(self._held, -1).to(self.dtype)
        return sample, torch.stack(norms, dim=1).view(self._held, -1).norm(dim=1)

    def scatter(self, x: Tensor) -> None:
        for tensor, part in self._pairs(x):
            tensor.copy_(part)
        if self.unrounded is not None:
            self.unrounded.copy_(x)

    def per_column(self, values: Sequence[Tensor]) -> Tensor:
        """Spread one column of values per group over the columns of that group's slots."""
        chosen = [values[self.slots[index].group] for index in self.active]
        if all(value is chosen[0] or value.equal(chosen[0]) for value in chosen):
            return upload(chosen[0], self.device, self.dtype)
        columns = upload(torch.cat(chosen, dim=1), self.device, self.dtype).split(1, dim=1)
        parts = [value.expand(-1, width) for value, width in zip(columns, self.widths, strict=True)]
        return torch.cat(parts, dim=1)

    def adopt(
        self, state: dict[Any, Any], active: list[int], widths: list[int], positions: Sequence[str]
    ) -> None:
        """Move the state's matrices from another layout to this one.

        A frozen slot's columns wait under "dormant" until it thaws. A new slot starts at zero,
        or in the matrices named by `positions` at its parameters.
        """
        if not self.rounds:
            state.pop("unrounded", None)
        for part in ("algorithm", "momentum", "unrounded"):
            for name, matrix in state.get(part, {}).items():
                if matrix.ndim == 2 and active != self.active:
                    columns, key = state["dormant"], f"{part}.{name}.{{}}".format
                    for index, old in zip(active, matrix.split(widths, dim=1), strict=True):
                        columns[key(index)] = old.clone()
                    new = matrix.new_zeros(self._held, sum(self.widths))
                    if name in positions:
                        with torch.no_grad():
                            new.copy_(self.parameters())
                    parts = [
                        columns.pop(key(index), start).to(matrix)
                        for index, start in zip(self.active, new.split(self.widths, 1), strict=True)
                    ]
                    matrix = torch.cat(parts, dim=1)
                state[part][name] = matrix.to(self.device, self.dtype)
        if self.rounds:
            if not state["unrounded"]:
                with torch.no_grad():
                    state["unrounded"]["x"] = self.parameters()
            self.unrounded = state["unrounded"]["x"]

    def _gather(self, tensors: list[Tensor], out: Tensor | None) -> Tensor:
        parts = [one.reshape(self._lines, -1).to(self.device) for one in self._reals(tensors)]
        shape = (self._lines, sum(self._sizes))
        joined = recycled(parts[0], shape, self.dtype) if out is None else out.view(shape)
        return torch.cat(parts, dim=1, out=joined).view(self._held, -1)

    def _pairs(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each tensor of the models, and its part of x in its shape."""
        parts = x.reshape(self._lines, -1).split(self._sizes, dim=1)
        for tensor, part in zip(self._reals(self._tensors), parts, strict=True):
            yield tensor, part.view(tensor.shape)

    def _reals(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self._are_real else list(map(_real, tensors))

    def _observe(self) -> list[tuple[Any, ...]]:
        tensors = (tensor for slot in self.slots for tensor in slot.tensors)
        return [(p.requires_grad, p.dtype, p.device, p.shape) for p in tensors]


def columns_of(active: Sequence[int], widths: Sequence[int]) -> dict[int, slice]:
    """Where in a row each of these slots lies."""
    bounds = pairwise(accumulate(widths, initial=0))
    return {index: slice(*ends) for index, ends in zip(active, bounds, strict=True)}


def _check_size(slot: Slot, held: int) -> None:
    allowed = [slot.shape, (held, *slot.shape)] if len(slot.tensors) == 1 else [slot.shape]
    for tensor in map(local_part, slot.tensors):
        if tensor.shape not in allowed:
            raise InputError(
                f"a parameter had the shape {slot.shape} when the optimizer was made, and now has "
                f"{tuple(tensor.shape)}: resize the model first, and then make a new optimizer"
            )


def _gradient(parameter: Tensor) -> Tensor:
    gradient = parameter.grad
    if gradient is None:
        return torch.zeros_like(parameter)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()


def _real(tensor: Tensor) -> Tensor:
    tensor = local_part(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
