"""The target column, as numbers to fit or as classes."""

from __future__ import annotations

import logging

import numpy as np

from dlearn.data.dataset import USE_CLASSIFICATION, USE_REGRESSION, Request
from dlearn.data.limits import MAX_CLASSES
from dlearn.data.tables import categories
from dlearn.data.tables.encode import Values
from dlearn.data.tables.guard import Guard
from dlearn.data.tables.origins import Origins
from dlearn.errors import InputError
from dlearn.files.names import as_label, as_list, identity
from dlearn.files.output import listing

log = logging.getLogger(__name__)

FEW_CLASSES = 20  # whole numbers with no more values than this are taken for classes
_FEWER_CLASSES = "If it is a quantity, use problem=ridge. Or merge classes with data.positive"


class Target:
    """The ranks share its `kind`, then their `offer` of labels, and then each can `settle` it."""

    def __init__(self, column: Values, request: Request) -> None:
        self.column, self.is_text = column, column.labels is not None
        self.encoded = column.data
        self.classes: list[str] | None = None
        self.labels: list[str] = []  # as in the files, where data.positive may merge them
        self._positive = [as_label(value) for value in as_list(request.data.get("positive"))]
        self._task, self._limit = request.task, MAX_CLASSES
        self._name = f"the target {column.name!r}"
        if self._task == "regression" and self._positive:
            raise InputError(f"data.positive makes two classes: unset it, or {USE_CLASSIFICATION}")
        if self._task == "regression" and self.is_text:
            shown = listing(sorted(column.labels_in_use()), 5)
            raise InputError(f"{self._name} holds the labels {shown}: {USE_CLASSIFICATION}")

    def kind(self) -> int | None:
        """How many different values there are, where these are whole and may be classes."""
        if self.is_text or self._positive or self._task == "regression":
            return None
        distinct = np.unique(self.column.data)
        return None if (distinct % 1).any() else len(distinct)

    def offer(
        self, rows: int, kinds: list[int | None], guard: Guard, origins: Origins
    ) -> list[str] | None:
        """Numbers leave the rank only once the counts allow that they are classes."""
        if not self.is_text and not self._positive:
            if self._task is None:
                self._limit = max(2, min(FEW_CLASSES, rows // 2))
            else:
                self._limit = max(FEW_CLASSES, min(MAX_CLASSES, rows // 5))
            if any(count is None or count > self._limit for count in kinds):
                return None
        self.column = self.column.as_categories()
        if not self._positive:
            guard.check_levels(self.column, origins, _FEWER_CLASSES)
            return categories.offer(self.column, self._limit)
        merged = Values(self.column.name, self._events(self.column), ["no event", "the event"])
        guard.check_levels(merged, origins, _FEWER_CLASSES)
        # The model needs no label of a non-event, so a rare one stays here.
        least, events = guard.min_count if guard.crossing else 0, set(map(identity, self._positive))
        counts = self.column.count_labels()
        common = [x for x, count in counts.items() if count >= least or identity(x) in events]
        return sorted(common) if len(common) <= self._limit else None

    def settle(self, offers: list[list[str] | None]) -> None:
        if not self.is_text and not self._positive and self._is_quantity(offers):
            return
        self.classes = self.labels = categories.unite(
            self.column, offers, MAX_CLASSES, "check data.target"
        )
        if self._positive:
            self.classes = self._two_classes()
        if len(self.classes) < 2:
            raise InputError(
                f"{self._name} is {listing(self.classes)} in every row: check data.target"
            )
        self.encoded = self.encode(self.column)
        pairs = [f"{listing([x])} -> {i}" for i, x in enumerate(self.classes[:FEW_CLASSES])]
        more = ", ..." if len(self.classes) > FEW_CLASSES else ""
        guessed = self._task is None and not self.is_text and len(self.classes) > 2
        log.info(
            f"The target {self.column.name!r} has {len(self.classes)} classes: {', '.join(pairs)}"
            + more
            + (f". If it is a quantity, {USE_REGRESSION}" if guessed else "")
        )

    def encode(self, column: Values) -> np.ndarray:
        """Each row's class, or -1 for a label that training did not have."""
        if not self._positive:
            return column.positions(self.labels).astype(np.int64)
        known = column.positions([*self.labels, *self.column.labels_in_use()]) >= 0
        return np.where(known, self._events(column), -1)

    def _events(self, column: Values) -> np.ndarray:
        return (column.positions(self._positive) >= 0).astype(np.int64)

    def _is_quantity(self, offers: list[list[str] | None]) -> bool:
        if None not in offers and len({x for part in offers for x in part or ()}) <= self._limit:
            return False
        if self._task == "classification":
            raise InputError(
                f"{self._name} is continuous: {USE_REGRESSION}. If its values are classes, "
                f"set data.categorical=[{self.column.name}]"
            )
        self.column = Values(self.column.name, self.encoded)
        log.info(f"The target {self.column.name!r} is read as a continuous quantity")
        return True

    def _two_classes(self) -> list[str]:
        known, events = set(map(identity, self.labels)), set(map(identity, self._positive))
        if absent := [label for label in self._positive if identity(label) not in known]:
            raise InputError(
                f"data.positive: {self._name} is never {listing(absent)}. "
                f"Its classes are {listing(self.labels)}"
            )
        rest = [label for label in self.labels if identity(label) not in events]
        if not rest:
            raise InputError(f"data.positive names every class of {self._name}: leave one out")
        event = " or ".join(label for label in self.labels if identity(label) in events)
        return [" or ".join(rest) if len(rest) <= FEW_CLASSES else f"not {event}", event]
