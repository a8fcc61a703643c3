"""`optimizer.state[parameter]`, which training scripts read, edit and reset."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from dlearn.engine.engine import Engine
from dlearn.optim.groups import GroupReader
from dlearn.optim.inner_optimizers import InnerOptimizers
from dlearn.optim.layout import columns_of


class Shown(NamedTuple):
    parameter: Tensor
    entry: dict[str, Any] | None
    slot: int
    rows: range  # the agents whose parameter it is, among those here


class ParameterStates:
    """An entry is the very one of that agent's inner optimizer, so every edit takes effect.

    For a stack, and for dlearn's own momentum, it only says where the state is. Removing, emptying
    or replacing such an entry resets that state. A tracker is the network's, and is never reset.
    """

    def __init__(
        self, engine: Engine, reader: GroupReader, inner: InnerOptimizers | None, is_shown: bool
    ) -> None:
        self._engine, self._reader, self._inner, self._is_shown = engine, reader, inner, is_shown
        self._are_live = inner is not None and not reader.stacked
        self._shown: list[Shown] = []
        self._may_grow = True  # The next step may make entries.

    def show(self) -> None:
        """Put the entries in place, after the state behind them was replaced."""
        state, held = self._engine.state, len(self._reader.placement.held)
        self._hide()
        self._shown, self._may_grow = [], self._is_shown
        if not (self._is_shown and (self._inner or state.get("momentum"))):
            return
        for index, slot in enumerate(self._reader.slots):
            for row, parameter in enumerate(slot.tensors):
                rows = range(held) if self._reader.stacked else range(row, row + 1)
                if (entry := self._entry(index, rows)) is not None:
                    state[parameter] = entry
                self._shown.append(Shown(parameter, entry, index, rows))

    def after_step(self) -> None:
        if self._may_grow and (self._inner or self._engine.state.get("momentum")):
            self.show()
            self._may_grow = False

    def take_edits(self) -> None:
        state, are_live, is_edited = self._engine.state, self._are_live, False
        for parameter, entry, slot, rows in self._shown:
            now = state.get(parameter)
            if now is not entry or not (are_live or entry):
                self._replace(slot, rows, now if are_live else None)
                is_edited = True
        if is_edited:
            self.show()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """For saving, where the entries would double what the engine stores."""
        self.take_edits()
        self._hide()
        try:
            yield
        finally:
            self.show()

    def _hide(self) -> None:
        for one in self._shown:
            self._engine.state.pop(one.parameter, None)

    def _entry(self, slot: int, rows: range) -> dict[str, Any] | None:
        if not self._inner:
            return {"momentum": 'a part of state["momentum"]["m"]'}
        states = [self._inner.state_of(slot, row) for row in rows]
        return states[0] if self._are_live else {"agents": states}

    def _replace(self, slot: int, rows: range, entry: dict[str, Any] | None) -> None:
        if self._inner:
            for row in rows:
                self._inner.set_state(slot, row, entry)
            return
        state, agents = self._engine.state, slice(rows.start, rows.stop)
        progress, frozen = state["progress"], state["dormant"].get(f"momentum.m.{slot}")
        if frozen is not None:
            frozen[agents] = 0
        elif state["momentum"] and slot in progress["active"]:
            m = state["momentum"]["m"] = state["momentum"]["m"].clone()  # The tracker may share it.
            m[agents, columns_of(progress["active"], progress["widths"])[slot]] = 0
