"""Where the header and the data are, in the grid of a text file or a spreadsheet."""

from __future__ import annotations

import logging
from pathlib import Path
from statistics import median_high

import numpy as np

from dlearn.data.tables.cells import PLACEHOLDERS, Cells
from dlearn.data.tables.numerals import is_number
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.output import listing, shorten
from dlearn.files.rows import Grid

log = logging.getLogger(__name__)

HEAD_ROWS = 300  # how much of a file decides its layout
MORE_HEADER_ROWS = 2  # surveys put questions and import codes under the names, and labs put units


def filled(row: list[str]) -> int:
    return len(row) - row.count("")


def find_header(head: Grid, options: Options) -> tuple[list[str], int]:
    """The column names (none if there is no header), and how many rows precede the data."""
    if options.header is not None:
        names = head[options.header - 1] if 0 < options.header <= len(head) else []
        return names, options.header
    typical = median_high([filled(row) for row in head if any(row)] or [1])
    wide = [i for i, row in enumerate(head) if 2 * filled(row) > typical]
    if not wide:
        return [], 0
    # Below the first full row with a number in it, only a row that heads numbers can be a header.
    first_data = next((i for i in wide if any(map(is_number, head[i]))), wide[-1])
    expected = {name_key(name) for name in options.expected if not is_number(name)}
    named = [
        i
        for i in wide[:50]
        if expected.intersection(map(name_key, head[i]))
        and (i <= first_data or _heads_numbers(head[i], head[i + 1 :]))
    ]
    if named:
        best = max(named, key=lambda i: _likeness_to_header(head[i], head[i + 1 :]))
        return head[best], best + 1
    row = head[wide[0]]
    if _recurs_below(row, head[wide[0] + 1 :], options):
        return [], wide[0]
    numbers = [cell for cell in row if is_number(cell)]
    counted = any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))
    if not numbers or (counted and len(numbers) > 2) or _heads_numbers(row, head[wide[0] + 1 :]):
        return row, wide[0] + 1
    # With no header, a row of numbers is data even if most of its cells are empty.
    return [], next((i for i in range(wide[0]) if _only_numbers(head[i])), wide[0])


def names_expected(names: list[str], options: Options) -> bool:
    return not set(map(name_key, options.expected)).isdisjoint(map(name_key, names))


def report_layout(path: Path, head: Grid, names: list[str], start: int) -> None:
    above = [row for row in head[: start - bool(names)] if any(row)]
    if above:
        log.warning(
            f"{path}: the data starts at row {start + 1}, and {len(above)} row(s) of title were "
            f"passed over, from {shorten(' '.join(filter(None, above[0])))!r}. "
            "If that is wrong, set data.header=ROW"
        )
    if _only_numbers(names):
        log.warning(
            f"{path}: the numbers in row {start} are taken for column names. If they are data, "
            "set data.header=0"
        )
    if not names:
        log.info(
            f"{path} has no header, so its columns are named 1, 2, ... If it has one, "
            "set data.header=ROW"
        )


def to_table(
    path: Path,
    header: list[str],
    cells: list[Cells],
    start: int,
    decimal: str | None,
    options: Options,
) -> Table:
    """The table under a header, without its empty rows and its empty, nameless columns."""
    if not cells:
        raise InputError(f"{path} has no rows of data")
    empty = np.array([column.empty() for column in cells])
    used = ~(empty.all(0) | _repeats_of_header(path, header, cells, start))
    for row in np.flatnonzero(used)[:MORE_HEADER_ROWS] if header and not options.header else ():
        if not _continues_header(cells, row, used):
            break
        used[row] = False
        log.warning(
            f"{path}: passing over row {start + 1 + row}, which seems to be part of the header: "
            f"{listing((column.show(row) for column in cells if column.show(row)), 3)}. "
            f"If it is data, set data.header={start}"
        )
    rows = start + 1 + np.flatnonzero(used)
    last_named = max((i for i, name in enumerate(header) if name), default=len(cells))
    names: list[str] = []
    kept = []
    for index, column in enumerate(cells):
        name = header[index] if index < len(header) else ""
        if not name and empty[index].all():
            continue
        if index > last_named:
            raise too_many_cells(path, start + 1 + int(empty[index].argmin()))
        if not used.all():
            column.keep(used)
        names.append(name or (f"column {index + 1}" if header else str(len(names) + 1)))
        kept.append(column)
    _check_names(path, names)
    table = Table(path, names, kept, rows, decimal)
    _check_for_totals(table)
    return table


def too_many_cells(path: Path, row: int) -> InputError:
    return InputError(
        f"{path}, row {row} has more cells than the header has names. Name every column and put "
        "quotes round text that holds the delimiter, or set data.delimiter=... or data.header=ROW"
    )


def _check_names(path: Path, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise InputError(
                f"{path} has two columns named {name!r}: rename one, or, if the file has no "
                "header, set data.header=0"
            )
        seen.add(name_key(name))


def _only_numbers(row: list[str]) -> bool:
    return any(row) and all(map(is_number, filter(None, row)))


def _repeats_of_header(path: Path, header: list[str], cells: list[Cells], start: int) -> np.ndarray:
    """Rows that are the header again, as where files were joined end to end."""
    rows = np.ones(len(cells[0].numbers), dtype=bool)
    words = [(n, c) for n, c in zip(header, cells, strict=False) if n and not is_number(n)]
    for name, column in words:
        if name not in column.texts:
            return np.zeros_like(rows)
        rows &= np.array([*(text == name for text in column.texts), False])[column.codes]
    rows &= len(words) > 1
    if rows.any():
        log.warning(
            f"{path}: passing over {rows.sum()} repeat(s) of the header, "
            f"from row {start + 1 + rows.argmax()}"
        )
    return rows


def _continues_header(cells: list[Cells], row: int, used: np.ndarray) -> bool:
    """Whether a row has only words that never come again, over numbers or over few categories."""
    words = [(c, c.show(row)) for c in cells if c.show(row).casefold() not in PLACEHOLDERS]
    if any(column.codes is None or is_number(word.strip("<>≤≥=+")) for column, word in words):
        return False
    rows, misfits = int(used.sum()) - 1, 0
    for column, _ in words:
        assert column.codes is not None
        numbers, others = column.tally()
        if (times := np.count_nonzero(column.codes == column.codes[row])) > 1:
            if times < others:
                return False
            continue  # A tick box's label is also its only answer.
        misfits += numbers > others or 3 * (len(column.texts) - MORE_HEADER_ROWS) <= others
    return rows >= 5 and misfits >= 2


def _recurs_below(row: list[str], below: Grid, options: Options) -> bool:
    """Whether a row of words is data: its cells come again in their own columns."""
    if any(map(is_number, row)) or _heads_numbers(row, below):
        return False
    others = [other for other in below if other != row]  # not the header of a joined file
    again = sum(
        any(other[index : index + 1] == [cell] for other in others)
        for index, cell in enumerate(row)
        if cell
    )
    by_position = bool(options.expected) and all(name.isdecimal() for name in options.expected)
    return 2 * again > filled(row) or (by_position and again > 0)


def _likeness_to_header(row: list[str], below: Grid) -> tuple[bool, int]:
    """Ranks a header above a title or a row of data that holds the same name."""
    unnamed_index = row[0] == ""
    return _heads_numbers(row, below), filled(row) + unnamed_index


def _heads_numbers(row: list[str], below: Grid) -> bool:
    """Whether `row` has a word above a column of numbers."""
    below = [other for other in below if any(other)][:10]
    for index, cell in enumerate(row):
        if cell.casefold() not in PLACEHOLDERS and not is_number(cell):
            numbers = sum(index < len(other) and is_number(other[index]) for other in below)
            if 2 * numbers > len(below):
                return True
    return False


def _check_for_totals(table: Table) -> None:
    last = len(table.rows) - 1
    for position, cells in enumerate(table.cells):
        word = cells.show(last).casefold().rstrip(":")
        # "Average" may well be a grade, unless it heads the row.
        is_summary = word in ("total", "totals", "grand total", "sum") or (
            position == 0 and word in ("average", "mean")
        )
        if is_summary and cells.codes is not None and (cells.codes == cells.codes[last]).sum() == 1:
            raise InputError(
                f"{table.path}, row {table.rows[last]} holds {listing([cells.show(last)])}, so "
                "it looks like a row of totals: delete it, or rename it if it is data"
            )
