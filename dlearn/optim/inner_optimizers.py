"""Any first-order torch optimizer as each agent's local step."""

import inspect
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dlearn.engine.algorithm import Algorithm
from dlearn.errors import InputError
from dlearn.optim.agents import NAMES, Agents, Group
from dlearn.optim.groups import OWN_KEYS, is_plain, steps_of
from dlearn.optim.layout import Layout, Slot

# These step each parameter by itself, leave its gradient as it is, and note nothing in groups.
ADAMS = (torch.optim.Adam, torch.optim.AdamW)
PORTIONS = 8  # in which they take a clipped gradient, so that no whole copy of it is needed


def defaults_of(
    optimizer_class: Any, given: Agents, lr: float, options: dict[str, Any]
) -> dict[str, Any]:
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
    trials = []  # The user's groups, with small parameters of as many axes.
    for group, *_ in given.groups:
        small = [nn.Parameter(torch.zeros([2] * (p.ndim - given.stacked))) for p in group["params"]]
        own = {key: value for key, value in group.items() if key != NAMES}
        trials.append({**own, "lr": lr, "params": small})
    return {**_construct(optimizer_class, trials, lr, options).defaults, "lr": lr}


class Trained(NamedTuple):
    """A stand-in that is not frozen, and its place."""

    stand_in: nn.Parameter
    row: int
    columns: slice
    group: int

    def view_of(self, rows: Tensor) -> Tensor:
        return rows[self.row, self.columns].view(self.stand_in.shape)


class InnerOptimizers:
    """One optimizer for each agent here, so that none can couple two agents.

    Their parameters are stand-ins: views, in the model's shapes, of one matrix like x.
    """

    def __init__(self, optimizer_class: type, options: dict[str, Any], held: range) -> None:
        self._class, self._options, self._held = optimizer_class, options, held
        self._optimizers: list[torch.optim.Optimizer] = []
        self._groups: list[tuple[Group, list[list[nn.Parameter]]]] = []  # as they were added
        self._stand_ins: list[list[nn.Parameter]] = []  # by slot, then by agent
        self._trained: list[Trained] = []
        # Each group as it was last handed over, to tell a user's change from an optimizer's note.
        # It is stored as "given".
        self._passed_on: list[Group] = []
        self._noted: list[set[str]] = []  # the keys of each group that the optimizers have written
        self._matrices: tuple[Tensor, Tensor] | None = None  # x and g, for `step`
        self._views: list[tuple[Tensor, Tensor, Tensor]] = []  # a stand-in, and its x and g
        self.mode: str | None = None

    def add_group(self, group: Group, slots: Sequence[Slot]) -> None:
        new = [[_stand_in(slot) for _ in self._held] for slot in slots]
        options = {**self._options_of(group), "lr": group["lr"]}
        for row, optimizer in enumerate(self._optimizers):
            optimizer.add_param_group({**options, "params": [column[row] for column in new]})
        self._groups.append((options, new))
        self._stand_ins += new
        self._passed_on.append({})
        self._noted.append(set())
        self.mode = None

    def start(self) -> None:
        """Build them anew, with all groups, since some look at those only in the constructor."""
        lr = max(options["lr"] for options, _ in self._groups)
        self._optimizers = []
        for row in range(len(self._held)):
            own = [{**given, "params": [one[row] for one in new]} for given, new in self._groups]
            self._optimizers.append(_construct(self._class, own, lr, self._options))
        self._passed_on = [
            {key: before[key] for key in noted}
            for before, noted in zip(self._passed_on, self._noted, strict=True)
        ]
        self._call_mode()

    def bind(self, layout: Layout) -> None:
        """Follow a new layout. Frozen parameters get no gradient, and so keep their state."""
        self._trained = [
            Trained(self._stand_ins[index][row], row, columns, layout.slots[index].group)
            for row in range(len(self._held))
            for index, columns in layout.columns().items()
        ]
        self._release()
        zero, has_moved = torch.zeros((), dtype=layout.dtype, device=layout.device), False
        for stand_in, *_ in self._trained:
            has_moved |= (stand_in.dtype, stand_in.device) != (zero.dtype, zero.device)
            stand_in.data = zero.expand(stand_in.shape)
        if has_moved and any(optimizer.state for optimizer in self._optimizers):
            self.restore(self.snapshot())  # Loading casts the state to its parameter's type.

    # Options and notes.

    def pass_on(self, groups: Sequence[Group]) -> None:
        """Hand over the options that changed. An optimizer may keep its own notes in the others."""
        for index, (group, before) in enumerate(zip(groups, self._passed_on, strict=True)):
            changed = {k: v for k, v in group.items() if k not in before or not _same(v, before[k])}
            if changed or isinstance(group["lr"], Tensor):
                steps = steps_of(group)[self._held.start : self._held.stop].tolist()
                options = {k: v for k, v in self._options_of(group).items() if k in changed}
                for optimizer, lr in zip(self._optimizers, steps, strict=True):
                    own = optimizer.param_groups[index]
                    is_tensor = isinstance(own["lr"], Tensor)  # as a compiled optimizer needs it
                    own.update(options, lr=torch.full_like(own["lr"], lr) if is_tensor else lr)
                before.update(changed)

    def show_notes(self, groups: Sequence[Group], *, only_known: bool = False) -> None:
        """Copy what the first agent's optimizer has written in its groups to the user's."""
        if self._class in ADAMS:
            return
        inner = self._optimizers[0].param_groups
        for own, group, before, noted in zip(
            inner, groups, self._passed_on, self._noted, strict=True
        ):
            for key in own.keys() & noted if only_known else own.keys() - OWN_KEYS:
                if key in noted or key not in before or not _same(own[key], before[key]):
                    group[key] = before[key] = own[key]
                    noted.add(key)

    def needs_switch(self, mode: str) -> bool:
        return mode != self.mode and callable(getattr(self._class, mode, None))

    def switch(self, mode: str, x: Tensor) -> None:
        """Call `train` or `eval`, by which a schedule-free optimizer moves x, in place."""
        self.mode = mode
        self._aim(x, None)
        self._call_mode()
        self._take_back()
        self._release()

    # Steps.

    def step(self, x: Tensor, direction: Tensor, finished: list[int]) -> Tensor:
        """Where the optimizers take x for this gradient, in a matrix that the next call reuses.

        Those of the `finished` rows take no step.
        """
        if self._matrices is None:
            self._matrices = x.new_empty(x.shape), x.new_empty(x.shape)
            self._aim(*self._matrices)
        moved, g = self._matrices
        moved.copy_(x)
        g.copy_(direction)
        for row, optimizer in enumerate(self._optimizers):
            if row not in finished:
                optimizer.step()
        self._take_back()
        return moved

    def step_in_place(self, x: Tensor, direction: Tensor, factors: Tensor | None) -> None:
        """Move x itself, for the gradient `direction` times a factor for each row."""
        if self._class not in ADAMS:  # It may write to its gradient.
            self._step_on(x, direction.clone() if factors is None else direction * factors)
        elif factors is None:
            self._step_on(x, direction)
        else:
            self._aim(x, None)
            size = x.shape[1] // PORTIONS + 1
            for (row, _), same in groupby(self._trained, lambda t: (t.row, t.columns.stop // size)):
                portion = list(same)
                for one in portion:
                    one.stand_in.grad = one.view_of(direction) * factors[row, 0]
                self._optimizers[row].step()
                for one in portion:
                    one.stand_in.grad = None
        self._release()

    # State.

    def states(self) -> Iterator[tuple[int, slice, Group, dict[str, Any]]]:
        """For each trained parameter that has any: its row and columns, its group and its state."""
        for stand_in, row, columns, group in self._trained:
            optimizer = self._optimizers[row]
            if state := optimizer.state.get(stand_in):
                yield row, columns, optimizer.param_groups[group], state

    def state_of(self, slot: int, row: int) -> dict[str, Any] | None:
        return self._optimizers[row].state.get(self._stand_ins[slot][row])

    def set_state(self, slot: int, row: int, entry: dict[str, Any] | None) -> None:
        state, stand_in = self._optimizers[row].state, self._stand_ins[slot][row]
        if entry is None:
            state.pop(stand_in, None)
        else:
            state[stand_in] = entry

    def snapshot(self) -> dict[str, Any]:
        given = [
            {key: value for key, value in group.items() if key not in OWN_KEYS}
            for group in self._passed_on
        ]
        ours = {"given": given, "noted": list(map(sorted, self._noted))}
        return {"optimizers": [{**one.state_dict(), **ours} for one in self._optimizers]}

    def restore(self, saved: dict[str, Any]) -> None:
        for optimizer, own in zip(self._optimizers, saved["optimizers"], strict=True):
            optimizer.load_state_dict({key: own[key] for key in own.keys() - {"given", "noted"}})
        first = saved["optimizers"][0]
        self._passed_on = [dict(group) for group in first["given"]]
        self._noted = [set(keys) for keys in first.get("noted", [()] * len(self._passed_on))]
        self.mode = None

    def _step_on(self, x: Tensor, g: Tensor) -> None:
        self._aim(x, g)
        for optimizer in self._optimizers:
            optimizer.step()
        self._take_back()

    def _aim(self, x: Tensor, g: Tensor | None) -> None:
        self._views = []
        for one in self._trained:
            values = one.stand_in.data = one.view_of(x)
            one.stand_in.grad = None if g is None else one.view_of(g)
            self._views.append((one.stand_in, values, values if g is None else one.view_of(g)))

    def _take_back(self) -> None:
        for stand_in, values, gradient in self._views:  # An optimizer may replace either one.
            if stand_in.data_ptr() != values.data_ptr():
                stand_in.data = values.copy_(stand_in.data)
            if stand_in.grad is None or stand_in.grad.data_ptr() != gradient.data_ptr():
                stand_in.grad = gradient.data

    def _release(self) -> None:
        """Let go of the matrices."""
        for stand_in, values, _ in self._views:
            stand_in.grad, stand_in.data = None, values.new_zeros(()).expand(values.shape)
        self._matrices, self._views = None, []

    def _call_mode(self) -> None:
        for optimizer in self._optimizers if self.mode else ():
            getattr(optimizer, str(self.mode))()

    def _options_of(self, group: Group) -> Group:
        options = {key: value for key, value in group.items() if key not in OWN_KEYS}
        # Where the kernel is left open, torch takes its slowest on the CPU. The fused one is the
        # same up to rounding, and wins back much of the time that mixing costs.
        if self._class in ADAMS:
            is_open = group["fused"] is None and group["foreach"] is None
            if is_open and not (group["differentiable"] or group["capturable"]):
                options["fused"] = True
        return options


def _construct(
    optimizer_class: type, groups: list[Group], lr: float, options: dict[str, Any]
) -> torch.optim.Optimizer:
    """A class with kinds of groups may take its steps from those alone."""
    accepted = inspect.signature(optimizer_class).parameters.values()
    takes_lr = any(one.name == "lr" or one.kind is one.VAR_KEYWORD for one in accepted)
    count = len(groups)
    optimizer = optimizer_class(groups, **({"lr": lr} if takes_lr else {}), **options)
    if len(optimizer.param_groups) != count:
        raise InputError(
            f"{optimizer_class.__name__} makes {len(optimizer.param_groups)} parameter groups of "
            f"the {count} given, so steps and options could not reach them: give it those groups"
        )
    return optimizer


def _same(value: Any, other: Any) -> bool:
    return value is other or (is_plain(value) and is_plain(other) and value == other)


def _stand_in(slot: Slot) -> nn.Parameter:
    """Until it is aimed at a matrix, it takes no memory."""
    like = slot.tensors[0]
    shape = (*slot.shape, 2) if like.is_complex() else slot.shape
    dtype = torch.float64 if like.dtype.to_real() == torch.float64 else torch.float32
    return nn.Parameter(torch.zeros((), dtype=dtype, device=like.device).expand(shape))
