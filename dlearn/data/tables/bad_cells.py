"""Cells that are missing or malformed: refusing them, dropping their rows, or imputing them."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlearn.data.dataset import Census
from dlearn.data.peers import SiteError
from dlearn.data.tables import numerals
from dlearn.data.tables.block import Block
from dlearn.data.tables.cells import MISSING, PLACEHOLDERS
from dlearn.data.tables.encode import Values
from dlearn.data.tables.table import Table
from dlearn.files.output import listing

log = logging.getLogger(__name__)


@dataclass
class Losses:
    """What became of this rank's bad cells."""

    kept: np.ndarray  # a mask of the rows
    dropped: int
    by_agent: dict[str, int]  # rows dropped
    first: str | None  # where the first dropped row is
    causes: dict[str, int]  # by column, the bad cells for which rows were dropped
    imputed: dict[str, int]  # by column

    def counts(self) -> list[Any]:
        """What the other ranks are told."""
        return [len(self.kept), self.dropped, self.causes, self.imputed]


def handle_bad_cells(
    tables: Sequence[Table],
    features: Sequence[Values | Block],
    essential: Sequence[Values],
    policy: str,
    agent: Values | None = None,
) -> Losses:
    """Refuse bad cells, drop their rows, or leave them as NaN to be imputed.

    The `essential` columns and that of the agents are never imputed.
    """
    essential = [*essential] if agent is None else [*essential, agent]
    columns = [*features, *essential]
    if policy == "error":
        refuse_bad_cells(
            tables,
            columns,
            "Correct it, or set data.missing=drop or data.missing=impute. If the column's values "
            "are all categories, list it in data.categorical; to leave it out, in data.exclude",
        )
    quote_malformed(tables, columns)
    fatal = columns if policy == "drop" else essential
    drop = np.logical_or.reduce([column.bad for column in fatal])
    causes, first, by_agent = count_bad_cells(fatal), None, {}
    if drop.any():
        if agent is not None:
            by_agent = Values(agent.name, agent.data[drop], agent.labels).count_labels()
            for name, rows in agent.count_labels().items():
                if by_agent.get(name) == rows:
                    _refuse_to_drop_all(repr(name), agent.positions([name]) == 0, fatal)
        if drop.all():
            _refuse_to_drop_all(listing(table.path for table in tables), drop, fatal)
        table, row = _find_row(tables, int(drop.argmax()))
        first = f"{table.path}, row {table.rows[row]}"
        for column in columns:
            column.data = column.data[~drop]
    return Losses(~drop, int(drop.sum()), by_agent, first, causes, count_bad_cells(features))


def report_losses(counts: Sequence[list[Any]], policy: str, first: str | None) -> Census:
    """Notices for the `Losses.counts` of all ranks. `first` is this rank's first dropped row."""
    rows, dropped = (sum(one[index] for one in counts) for index in (0, 1))
    causes, imputed = (sum((Counter(one[i]) for one in counts), Counter[str]()) for i in (2, 3))
    if dropped:
        reason = "a bad cell" if policy == "drop" else "no usable target, agent or offset"
        log.warning(
            f"Dropped {dropped:,} of {rows:,} rows that have {reason}, in {_by_column(causes)}"
            + (f"; the first here is {first}" if first else "")
        )
    if imputed:
        log.warning(
            f"Imputed {imputed.total():,} bad cell(s) with the training rows' mean, "
            f"in {_by_column(imputed)}"
        )
    return Census(rows=rows - dropped, dropped=dropped, imputed=imputed.total())


def quote_malformed(tables: Sequence[Table], parts: Sequence[Values | Block]) -> None:
    """A value such as <1 or 78+ says more than that it is missing, and that is about to be lost."""
    for part in parts:
        if isinstance(part, Block) or part.labels is not None or not part.bad.any():
            continue
        found: Counter[str] = Counter()
        for table in tables:
            cells = table[part.name]
            if cells.codes is not None:
                codes = cells.codes[np.isnan(table.numbers(part.name))]
                found.update(cells.texts[code] for code in codes[codes >= 0])
        found = Counter({x: n for x, n in found.items() if x.casefold() not in PLACEHOLDERS})
        if found:
            log.warning(
                f"Column {part.name!r} has {found.total():,} cell(s) that are not numbers, and "
                f"count as missing: {listing((x for x, _ in found.most_common()), 8)}. If they "
                "are limits or other values, write numbers in their place"
            )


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
    if table[name].blanked and not table[name].show(row):
        cause += ", or marked by data.missing_values"
    raise SiteError(
        f"{table.place(row, name)}: {cause}{others}. {remedy}",
        public=f"row {table.rows[row]}, column {name!r} has a bad cell{others}. {remedy}",
    )


def _refuse_to_drop_all(owner: str, rows: np.ndarray, parts: Sequence[Values | Block]) -> None:
    counts = Counter(count_bad_cells([replace(part, data=part.data[rows]) for part in parts]))
    empty = [name for name, count in counts.items() if count == rows.sum()]
    cause = f"none has a usable value in {listing(empty)}" if empty else f"in {_by_column(counts)}"
    ending = (
        f"has a bad cell: {cause}. No row would be left: correct them, leave out columns with "
        "data.exclude, leave out the site, or set data.missing=impute"
    )
    raise SiteError(f"every row of {owner} {ending}", public=f"every row of a site {ending}")


def _by_column(counts: Counter[str]) -> str:
    shown = ", ".join(f"{listing([name])} ({count:,})" for name, count in counts.most_common(12))
    return shown + (f" and {len(counts) - 12:,} more" if len(counts) > 12 else "")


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
