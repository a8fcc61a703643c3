"""Lines of text as rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence

from dlearn.files.names import clean

DELIMITERS = "\t;|, "  # the less often one occurs inside a cell, the earlier it comes

Grid = list[list[str]]


def declared_delimiter(line: str) -> str | None:
    """The delimiter in a first line such as sep=; which Excel understands."""
    found = re.fullmatch(r'"?sep=(.)"?\n?', line)
    return found[1] if found else None


def split_cells(lines: Sequence[str], delimiter: str) -> Grid:
    """The lines' cleaned cells; no rows if a cell is absurdly long, as after a stray quote.

    As a delimiter, a space stands for any run of spaces and tabs.
    """
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return [[clean(cell) for cell in row] for row in rows]
    except csv.Error:
        return []


def regular_rows(lines: Sequence[str], delimiter: str) -> int:
    """How many rows have the commonest width, of those that the delimiter splits."""
    widths = Counter(len(row) for row in _divided_rows(lines, delimiter))
    return max(widths.values(), default=0)


def table_delimiter(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> str:
    """The delimiter that gives most rows one width, and shows the header."""
    count = sum(bool(line.strip()) for line in lines)

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        regular = regular_rows(lines, delimiter)
        headed = any(map(is_header, _divided_rows(lines, delimiter)[:50]))
        # Spaces are common inside cells, so they delimit only where nothing else does.
        return 2 * regular > count and delimiter != " ", headed, regular

    text = "".join(lines)
    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS if delimiter in text}
    alone = is_header([line.strip('"\n') for line in lines[:1]])
    if alone and not any(headed for _, headed, _ in merits.values()):
        return "\t"  # a file of one column, in which a comma can only be part of a cell
    return max(merits, key=merits.__getitem__, default=",")


def list_delimiter(lines: Sequence[str]) -> str:
    """The delimiter of rows that need not have one width: the first that most lines hold."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    delimiter = next((d for d in DELIMITERS if in_most(lines, re.escape(d))), " ")
    if delimiter == "," and in_most(lines, r"\d,\d+ +\d"):  # decimal commas between spaces
        return " "
    return delimiter


def in_most(lines: Sequence[str], pattern: str | re.Pattern[str]) -> bool:
    return 2 * sum(re.search(pattern, line) is not None for line in lines) > len(lines)


def _divided_rows(lines: Sequence[str], delimiter: str) -> Grid:
    return [row for row in split_cells(lines, delimiter) if len(row) > 1 and any(row)]
