"""From the cells of one or more tables to a matrix of features, for training and prediction."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlearn.data.preprocessing import Column
from dlearn.data.tables import numerals
from dlearn.data.tables.cells import MISSING
from dlearn.data.tables.table import Table
from dlearn.errors import InputError


@dataclass
class Values:
    """A column through all tables: numbers with NaN for bad cells, or codes with -1 for them."""

    name: str
    data: np.ndarray
    labels: list[str] | None = None

    @classmethod
    def numbers(cls, tables: Sequence[Table], name: str) -> Values:
        parts = [table.numbers(name) for table in tables]
        return cls(name, parts[0] if len(parts) == 1 else np.concatenate(parts))

    @classmethod
    def text(cls, tables: Sequence[Table], name: str, literal: bool) -> Values:
        index: dict[str, int] = {}
        parts = []
        for table in tables:
            codes, labels = table[name].as_labels(literal)
            merged = [index.setdefault(label, len(index)) for label in labels]
            parts.append(np.array([*merged, -1])[codes])
        return cls(name, np.concatenate(parts), list(index))

    @property
    def bad(self) -> np.ndarray:
        return np.isnan(self.data) if self.labels is None else self.data < 0

    def labels_in_use(self) -> list[str]:
        labels = self.labels or []
        return [labels[code] for code in np.unique(self.data) if code >= 0]

    def positions(self, order: Sequence[str]) -> np.ndarray:
        """Each row's place in `order`, or -1."""
        place = {label: index for index, label in enumerate(order)}
        return np.array([*(place.get(label, -1) for label in self.labels or []), -1])[self.data]


def encode(values: Sequence[Values], columns: Sequence[Column]) -> np.ndarray:
    """Numbers as they are and categories one-hot, with NaN in the features of a bad cell."""
    widths = [len(column.feature_names) for column in columns]
    features = np.zeros((len(values[0].data), sum(widths)))
    for value, column, stop, width in zip(values, columns, np.cumsum(widths), widths, strict=True):
        block = features[:, stop - width : stop]
        if column.categories is None:
            block[:, 0] = value.data
        elif width:
            positions = value.positions(column.categories)
            block[np.arange(len(block)), positions] = 1
            block[positions < 0] = np.nan
    return features


def refuse_bad_cells(tables: Sequence[Table], values: Sequence[Values], remedy: str) -> None:
    """Raise for the first cell that is missing or malformed."""
    faults = [(int(bad.argmax()), int(bad.sum()), v) for v in values if (bad := v.bad).any()]
    if not faults:
        return
    row, _, value = min(faults, key=lambda fault: fault[0])
    for table in tables:
        if row < len(table.rows):
            break
        row -= len(table.rows)
    total = sum(count for _, count, _ in faults)
    others = f" ({total:,} bad cells in all)" if total > 1 else ""
    cause = _describe(table[value.name].show(row), value.labels is None)
    raise InputError(f"{table.place(row, value.name)}: {cause}{others}. {remedy}")


def _describe(cell: str, numeric: bool) -> str:
    if not cell:
        return "the cell is empty"
    if cell.casefold() in MISSING:
        return f"{cell!r} marks a missing value"
    if re.fullmatch(r"[+-]?inf(inity)?", cell, re.IGNORECASE):
        return "the value is not finite"
    if numeric and numerals.is_number(cell):
        return f"{cell!r} is not written like the other numbers (data.decimal=point or comma)"
    return f"{cell!r} is not a number"
