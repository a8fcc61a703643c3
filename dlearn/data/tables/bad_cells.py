"""Cells that are missing or malformed: refusing them, dropping their rows, or imputing them."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence

import numpy as np

from dlearn.data.tables import numerals
from dlearn.data.tables.block import Block
from dlearn.data.tables.cells import MISSING
from dlearn.data.tables.encode import Values
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.output import listing

log = logging.getLogger(__name__)

POLICIES = ("error", "drop", "impute")


def handle_bad_cells(
    tables: Sequence[Table],
    features: Sequence[Values | Block],
    essential: Sequence[Values],
    policy: str,
) -> np.ndarray:
    """Refuse bad cells, drop their rows, or leave them as NaN to be imputed.

    The `essential` columns are never imputed. Returns which rows were kept.
    """
    columns = [*features, *essential]
    if policy == "error":
        refuse_bad_cells(
            tables,
            columns,
            "Correct it, or set data.missing=drop or data.missing=impute. If the column's values "
            "are all categories, list it in data.categorical; to leave it out, in data.exclude",
        )
    drop = np.zeros(len(essential[0].data), dtype=bool)
    for column in columns if policy == "drop" else essential:
        drop |= column.bad
    if drop.all():
        refuse_bad_cells(
            tables, columns, "No row would be left: leave out columns with data.exclude"
        )
    if drop.any():
        table, row = _find_row(tables, int(drop.argmax()))
        reason = "a bad cell" if policy == "drop" else "no usable target or agent"
        log.warning(
            f"Dropped {drop.sum():,} of {len(drop):,} rows that have {reason}; "
            f"the first is {table.path}, row {table.rows[row]}"
        )
        for column in columns:
            column.data = column.data[~drop]
    counts = count_bad_cells(features)
    if counts:
        log.warning(
            f"Imputed {sum(counts.values()):,} bad cell(s) with the training rows' mean, "
            f"in {listing(counts)}"
        )
    return ~drop


def count_bad_cells(parts: Sequence[Values | Block]) -> dict[str, int]:
    """By name, for the columns that have any."""
    return {name: count for part in parts for name, count in part.count_bad().items()}


def refuse_bad_cells(tables: Sequence[Table], parts: Sequence[Values | Block], remedy: str) -> None:
    """Raise for the first cell that is missing or malformed."""
    faulty = [part for part in parts if part.bad.any()]
    if not faulty:
        return
    part = min(faulty, key=lambda part: part.bad.argmax())
    first = int(part.bad.argmax())
    if isinstance(part, Block):
        name, numeric = part.name_of_bad(first), True
    else:
        name, numeric = part.name, part.labels is None
    table, row = _find_row(tables, first)
    total = sum(count_bad_cells(faulty).values())
    others = f" ({total:,} bad cells in all)" if total > 1 else ""
    cause = _describe(table[name].show(row), numeric)
    raise InputError(f"{table.place(row, name)}: {cause}{others}. {remedy}")


def _find_row(tables: Sequence[Table], row: int) -> tuple[Table, int]:
    """The table that holds a row of all tables together, and the row's place in it."""
    starts = np.cumsum([0, *(len(table.rows) for table in tables)])
    index = int(np.searchsorted(starts, row, side="right")) - 1
    return tables[index], row - int(starts[index])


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
