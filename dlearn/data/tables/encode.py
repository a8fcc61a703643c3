"""From the cells of one or more tables to a matrix of features, for training and prediction."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlearn.data.preprocessing import Column
from dlearn.data.tables import numerals
from dlearn.data.tables.cells import MISSING
from dlearn.data.tables.table import Table
from dlearn.errors import InputError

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
            labels = [spellings.setdefault(_identity(label), label) for label in labels]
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
        place = {_identity(label): index for index, label in enumerate(order)}
        places = [place.get(_identity(label), -1) for label in self.labels or []]
        return np.array([*places, -1])[self.data]


def _identity(label: str) -> str:
    """Programs spell truth values differently: TRUE, True, true."""
    return folded if (folded := label.casefold()) in ("true", "false") else label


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
