"""The lines of a graph file as rows of cells, and the cells as numbers or nodes."""

from __future__ import annotations

import logging
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from dlearn.errors import InputError
from dlearn.files.names import clean, is_plain_number
from dlearn.files.output import listing, shorten
from dlearn.files.rows import declared_delimiter, in_most, list_delimiter, split_cells

log = logging.getLogger(__name__)

# A comment, or networkx's {attributes}; but not a spreadsheet's #REF!
COMMENT = re.compile(r'^\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//).*|\s#\s.*|\s\{.*\}\s*$')
_ARROW = re.compile(r"\s*(?:<->|-?->|→|--)\s*|\s-\s")


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(path: Path, lines: list[tuple[int, str]]) -> tuple[list[Row], str | None]:
    """The lines' cells, below any title; and "directed" or "undirected" if arrows join them."""
    if lines and declared_delimiter(lines[0][1]):
        lines = lines[1:]
    if not lines:
        raise InputError(f"{path} holds no links: write two nodes on each line")
    sample = [line for _, line in lines[-50:]]
    delimiter = list_delimiter(sample)
    arrows = None
    if delimiter == " " and in_most(sample, _ARROW):
        arrows = "directed" if in_most(sample, r"(?<!<)->|→") else "undirected"
    rows = []
    for number, line in lines:
        if arrows:
            cells = [clean(cell) for cell in _ARROW.split(line.strip())]
        elif split := split_cells([line], delimiter):
            cells = split[0]
        else:
            raise InputError(f"{path}, line {number} has a cell too long to be a node or a weight")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
        if arrows == "directed" and re.search("<->|--", line):
            rows.append(Row(number, cells[::-1]))
    if rows and not any(row.cells[0] for row in rows):  # a spreadsheet's empty margin
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    if not rows:
        raise InputError(f"{path} holds no links: write two nodes on each line")
    return _below_title(path, rows), arrows


def _below_title(path: Path, rows: list[Row]) -> list[Row]:
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    start = next(index for index, row in enumerate(rows) if len(row.cells) == width)
    names = {cell for row in rows[start:] for cell in row.cells[:2]} if start else set()
    for index, (line, cells) in enumerate(rows[:start]):
        if names.intersection(cells) or all(map(is_plain_number, cells)):
            return rows[index:]
        log.warning(f"{path}, line {line}: {shorten(' '.join(cells))!r} is taken for a title")
    return rows[start:]


def to_number(cell: str) -> float:
    """A cell such as 0.25, 0,25, 25% or 1/4 as a number; NaN for anything else."""
    if is_plain_number(cell):
        return float(cell)
    cell = cell.replace(",", ".").replace("−", "-").replace("%", "/100")
    top, slash, bottom = map(str.strip, cell.partition("/"))
    if is_plain_number(top) and (not slash or (is_plain_number(bottom) and float(bottom))):
        return float(top) / float(bottom or 1)
    return math.nan


def to_nodes(names: list[str]) -> list[Any]:
    """Integers if all the names are, so that node 10 sorts after node 9."""
    if all(is_plain_number(name) and float(name).is_integer() for name in names):
        return [int(name) if name.isdecimal() else int(float(name)) for name in names]
    return names


def distinct_nodes(path: Path, names: list[str]) -> list[Any]:
    nodes = to_nodes(names)
    if repeated := [node for node, count in Counter(nodes).items() if count > 1 or node == ""]:
        raise InputError(
            f"{path} has the repeated or empty node name {listing(repeated)}. Name each node once; "
            "a matrix without names needs as many rows as columns"
        )
    return nodes


def note_unused_weights(path: Path) -> None:
    log.warning(
        f"{path}: only which nodes are linked is used, and a weight of 0 is no link. "
        "To choose the mixing weights yourself, give a weight matrix"
    )


def not_square(path: Path, rows: list[Row]) -> InputError:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    odd = next((row for row in rows[1:] + rows[:1] if len(row.cells) != width), None)
    shape = f"it has {len(rows)} rows of {width} entries"
    if odd is not None:
        shape = f"line {odd.line} has {len(odd.cells)} entries where others have {width}"
    return InputError(
        f"{path} is not a square matrix: {shape}. If its first two columns are links, "
        "set topology.format=edges"
    )
