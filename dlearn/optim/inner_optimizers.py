"""Any first-order torch optimizer as each agent's local step."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.engine.algorithm import Algorithm
from dlearn.errors import InputError
from dlearn.optim.agents import Group
from dlearn.optim.groups import OWN_KEYS, is_plain, steps_of
from dlearn.optim.layout import Layout, Slot


def defaults_of(optimizer_class: Any, lr: float, options: dict[str, Any]) -> dict[str, Any]:
    """The options that the class would give a group, if it can be a local step."""
    if not (
        isinstance(optimizer_class, type) and issubclass(optimizer_class, torch.optim.Optimizer)
    ):
        raise TypeError(
            f"optimizer_class must be a class such as torch.optim.AdamW, got {optimizer_class!r}"
        )
    closure = inspect.signature(optimizer_class.step).parameters.get("closure")
    needs_closure = closure is not None and closure.default is inspect.Parameter.empty
    if needs_closure or issubclass(optimizer_class, Algorithm | torch.optim.SparseAdam):
        raise InputError(
            f"{optimizer_class.__name__} cannot be the local step, which must move one agent along "
            "a dense gradient that it is given, and never evaluate that agent's own loss"
        )
    build: Any = optimizer_class
    return dict(build([nn.Parameter(torch.zeros(2, 2))], lr=lr, **options).defaults)


class InnerOptimizers:
    """One optimizer for each agent here, so that none can couple two agents.

    Their parameters are stand-ins: views, in the model's shapes, of one matrix like x.
    """

    def __init__(self, optimizer_class: type, options: dict[str, Any], held: range) -> None:
        self._class, self._options, self._held = optimizer_class, options, held
        self._optimizers: list[torch.optim.Optimizer] = []
        self._stand_ins: list[list[nn.Parameter]] = []  # by slot, then by agent
        self._passed_on: list[Group] = []
        self._views: list[tuple[Tensor, Tensor, Tensor]] = []  # a stand-in, and its x and g

    def add_group(self, group: Group, slots: Sequence[Slot]) -> None:
        new = [[_stand_in(slot) for _ in self._held] for slot in slots]
        options = self._options_of(group)
        optimizers = list(self._optimizers)
        for row in range(len(self._held)):
            own = {**options, "lr": group["lr"], "params": [column[row] for column in new]}
            if row < len(optimizers):
                optimizers[row].add_param_group(own)
            else:
                optimizers.append(self._class([own], lr=group["lr"], **self._options))
        self._optimizers = optimizers
        self._stand_ins += new
        self._passed_on.append({})

    def bind(self, layout: Layout) -> None:
        """Follow a new layout. Frozen parameters get no gradient, and so keep their state."""
        shape = (len(self._held), sum(layout.widths))
        self._x, self._g = (
            torch.zeros(shape, dtype=layout.dtype, device=layout.device) for _ in "xg"
        )
        for column in self._stand_ins:
            for stand_in in column:
                stand_in.grad = None
        blocks = (rows.split(layout.widths, dim=1) for rows in (self._x, self._g))
        has_moved, self._views = False, []
        for index, x, g in zip(layout.active, *blocks, strict=True):
            for row, stand_in in enumerate(self._stand_ins[index]):
                has_moved |= (stand_in.dtype, stand_in.device) != (x.dtype, x.device)
                stand_in.data = x[row].view(stand_in.shape)
                stand_in.grad = g[row].view(stand_in.shape)
                self._views.append((stand_in, stand_in.data, stand_in.grad.data))
        if has_moved and any(optimizer.state for optimizer in self._optimizers):
            self.restore(self.snapshot())  # Loading casts the state to its parameter's type.

    def pass_on(self, groups: Sequence[Group]) -> None:
        """Hand over the options that changed. An optimizer may keep its own notes in the others."""
        for index, (group, before) in enumerate(zip(groups, self._passed_on, strict=True)):
            changed = {k: v for k, v in group.items() if k not in before or not _same(v, before[k])}
            if changed or isinstance(group["lr"], Tensor):
                steps = steps_of(group)[self._held.start : self._held.stop].tolist()
                options = {k: v for k, v in self._options_of(group).items() if k in changed}
                for optimizer, lr in zip(self._optimizers, steps, strict=True):
                    optimizer.param_groups[index].update(options, lr=lr)
                before.update(changed)

    def step(self, x: Tensor, direction: Tensor, finished: list[int]) -> Tensor:
        """Where the optimizers take x for this gradient, in a matrix that the next call reuses.

        Those of the `finished` rows take no step.
        """
        self._x.copy_(x)
        self._g.copy_(direction)
        for row, optimizer in enumerate(self._optimizers):
            if row not in finished:
                optimizer.step()
        for stand_in, values, gradient in self._views:  # An optimizer may replace either one.
            if stand_in.data_ptr() != values.data_ptr():
                stand_in.data = values.copy_(stand_in.data)
            if stand_in.grad is None or stand_in.grad.data_ptr() != gradient.data_ptr():
                stand_in.grad = gradient.data
        return self._x

    def states(self) -> Iterator[tuple[int, slice, Group, dict[str, Any]]]:
        """For each trained parameter that has any: its row and columns, its group and its state."""
        for row, optimizer in enumerate(self._optimizers):
            end = 0
            for group in optimizer.param_groups:
                for stand_in in group["params"]:
                    if stand_in.grad is not None:
                        start, end = end, end + stand_in.numel()
                        if state := optimizer.state.get(stand_in):
                            yield row, slice(start, end), group, state

    def snapshot(self) -> dict[str, Any]:
        given = [
            {key: value for key, value in group.items() if key not in OWN_KEYS}
            for group in self._passed_on
        ]
        return {"optimizers": [{**one.state_dict(), "given": given} for one in self._optimizers]}

    def restore(self, saved: dict[str, Any]) -> None:
        for optimizer, own in zip(self._optimizers, saved["optimizers"], strict=True):
            optimizer.load_state_dict({key: own[key] for key in own.keys() - {"given"}})
        self._passed_on = [dict(group) for group in saved["optimizers"][0]["given"]]

    def forget(self) -> None:
        """Build them anew, since some set their state up only in the constructor."""
        self._optimizers = [
            self._class(list(map(dict, old.param_groups)), lr=old.defaults["lr"], **self._options)
            for old in self._optimizers
        ]

    def _options_of(self, group: Group) -> Group:
        options = {key: value for key, value in group.items() if key not in OWN_KEYS}
        # Where the kernel is left open, torch takes its slowest on the CPU. The fused one is the
        # same up to rounding, and wins back much of the time that mixing costs.
        if self._class in (torch.optim.Adam, torch.optim.AdamW):
            is_open = group["fused"] is None and group["foreach"] is None
            if is_open and not (group["differentiable"] or group["capturable"]):
                options["fused"] = True
        return options


def _same(value: Any, other: Any) -> bool:
    return value is other or (is_plain(value) and is_plain(other) and value == other)


def _stand_in(slot: Slot) -> nn.Parameter:
    """Until it is bound, it takes no memory."""
    like = slot.tensors[0]
    shape = (*slot.shape, 2) if like.is_complex() else slot.shape
    dtype = torch.promote_types(like.dtype.to_real(), torch.float32)
    return nn.Parameter(torch.zeros((), dtype=dtype, device=like.device).expand(shape))
