"""A column's cells through one or more tables, as numbers or as categories."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlearn.data.tables import numerals
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.names import as_label, identity

log = logging.getLogger(__name__)


@dataclass
class Values:
    """A column through all tables: numbers with NaN for bad cells, or codes with -1 for them."""

    name: str
    data: np.ndarray
    labels: list[str] | None = None

    @classmethod
    def numbers(cls, tables: Sequence[Table], name: str) -> Values:
        parts = [table.numbers(name) for table in tables]
        _check_units(tables, name)
        return cls(name, parts[0] if len(parts) == 1 else np.concatenate(parts))

    @classmethod
    def text(cls, tables: Sequence[Table], name: str, literal: bool) -> Values:
        index: dict[str, int] = {}
        spellings: dict[str, str] = {}
        parts = []
        for table in tables:
            codes, labels = table[name].as_labels(literal)
            labels = [spellings.setdefault(identity(label), label) for label in labels]
            merged = [index.setdefault(label, len(index)) for label in labels]
            parts.append(np.array([*merged, -1])[codes])
        return cls(name, np.concatenate(parts), list(index))

    @property
    def bad(self) -> np.ndarray:
        return np.isnan(self.data) if self.labels is None else self.data < 0

    def count_bad(self) -> dict[str, int]:
        """The number of bad cells under the column's name, if it has any."""
        count = int(self.bad.sum())
        return {self.name: count} if count else {}

    def labels_in_use(self) -> list[str]:
        return list(self.count_labels())

    def count_labels(self) -> dict[str, int]:
        """The rows of each label in use."""
        labels = self.labels or []
        counts = np.bincount(self.data + 1, minlength=len(labels) + 1)[1:].tolist()
        return {label: count for label, count in zip(labels, counts, strict=True) if count}

    def as_categories(self) -> Values:
        """A label for each different number. There must be no bad cell."""
        if self.labels is not None:
            return self
        numbers, codes = np.unique(self.data, return_inverse=True)
        return Values(self.name, codes, [as_label(number) for number in numbers.tolist()])

    def positions(self, order: Sequence[str]) -> np.ndarray:
        """Each row's place in `order`, or -1."""
        place = {identity(label): index for index, label in enumerate(order)}
        places = [place.get(identity(label), -1) for label in self.labels or []]
        return np.array([*places, -1])[self.data]


def _check_units(tables: Sequence[Table], name: str) -> None:
    """Refuse mixed currencies, and point out percentages among plain numbers."""
    currencies, percentages, plain = {}, False, False
    for table in tables:
        cells = table[name]
        if symbol := numerals.CURRENCY.search("".join(cells.texts)):
            currencies[symbol[0]] = table.path
        percentages |= any("%" in text for text in cells.texts)
        plain |= bool((np.abs(cells.numbers) > 1).any())
        plain |= percentages and any(
            "%" not in text and abs(numerals.parse(text, ".")) > 1 for text in cells.texts
        )
    if len(currencies) > 1:
        places = " and ".join(f"{symbol} in {path}" for symbol, path in currencies.items())
        raise InputError(f"column {name!r} has {places}: convert them to one currency")
    if percentages and plain:
        log.warning(f"Column {name!r} mixes percentages with plain numbers: 45% is 0.45, 45 is 45")
