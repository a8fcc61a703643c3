"""The lines of a graph file as rows of cells, and the cells as numbers."""

from __future__ import annotations

import logging
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from dlearn.errors import InputError
from dlearn.files.names import clean, is_plain_number
from dlearn.files.output import shorten
from dlearn.files.rows import declared_delimiter, in_most, list_delimiter, split_cells

log = logging.getLogger(__name__)

# A comment, or networkx's {attributes}; but not a spreadsheet's #REF!
_COMMENT = re.compile(r'^\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//).*|\s#\s.*|[\s,;]\{.*\}\s*$')
MISSING = re.compile(r"NaN|nan|[nN]/[aA]|NULL|null|-?inf|\?|#(.*[!?]|N/.|NV|#+)|")
_TAG = re.compile(r'\s*"?#(?=\w)')
_TAG_AS_TARGET = re.compile(r'\s*"?(#?\w[^\s,;|]*\s+|#?\w[^\t,;|]*[\t,;|] *)"?#\w+"?([\s,;|]|$)')
_TUPLE = re.compile(r"\((?=[^()]*[,(])(?:[^()]|\([^()]*\))*\)")
_ARROW = re.compile(r"\s*(?:<->|-?->|→|--)\s*|\s-\s")
OR_NEIGHBOURS = ". If each line is a node and all its neighbours, set topology.format=adjlist"


class Row(NamedTuple):
    line: int
    cells: list[str]


def without_comments(path: Path, lines: list[str]) -> list[tuple[int, str]]:
    """The numbered lines. Where links end at names such as #health, they may start at one too."""
    tagged = [index for index, line in enumerate(lines) if _TAG.match(line)]
    bare = [_COMMENT.sub("", line) for line in lines]
    if any("#" in line and _TAG_AS_TARGET.match(line) for line in lines):
        for index in tagged:
            start, rest = lines[index].split("#", 1)
            bare[index] = f"{start}#{_COMMENT.sub('', rest)}"
        log.warning(f"{path} has names that start with #, so a comment needs a space after its #")
    else:
        top = next((index for index, line in enumerate(bare) if line.strip()), len(lines))
        alike = [i for i in tagged if i > top and _cell_count(lines[i]) == _cell_count(bare[top])]
        if doubtful := [index for index in alike if not bare[index]]:
            log.warning(
                f"{path}, line {doubtful[0] + 1} starts with #, so it and any like it are passed "
                "over. If they are links, take the # off the nodes' names"
            )
    return list(enumerate(bare, start=1))


def _cell_count(line: str) -> int:
    return len(re.findall(r"[^\s,;|]+", line))


def split_rows(path: Path, lines: list[tuple[int, str]]) -> tuple[list[Row], str | None]:
    """The lines' cells, below any title; and "directed" or "undirected" if arrows join them."""
    if lines and declared_delimiter(lines[0][1]):
        lines = lines[1:]
    if not lines:
        raise InputError(f"{path} holds no links: write two nodes on each line")
    lines = quote_tuples(lines)
    sample = [line for _, line in lines[-50:]]
    delimiter = list_delimiter(sample)
    arrows = None
    if delimiter == " " and in_most(sample, _ARROW):
        arrows = "directed" if in_most(sample, r"(?<!<)->|→") else "undirected"
    rows = []
    for number, line in lines:
        if arrows:
            cells = [clean(cell).strip('"') for cell in _ARROW.split(line.strip())]
        else:
            cells = split_line(path, number, line, delimiter)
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


def split_line(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    """One line at a time, so that a stray quote cannot swallow the next."""
    rows = split_cells([line], delimiter)
    if not rows:
        raise InputError(f"{path}, line {number} has a cell too long to be a node or a weight")
    return rows[0]


def quote_tuples(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Keep nodes such as networkx's (0, 1) whole. Where a line is one tuple, it is a link."""
    sample = [line.strip(" \t,") for _, line in lines[-50:]]
    if 2 * sum(_TUPLE.match(line) is not None for line in sample) <= len(sample):
        return lines
    if all(map(_TUPLE.fullmatch, sample)):
        lines = [(n, line.strip(" \t,").removeprefix("(").removesuffix(")")) for n, line in lines]
        lines = [(n, line if "(" in line else line.replace("'", '"')) for n, line in lines]
    return [(n, _TUPLE.sub(_quoted, line)) for n, line in lines]


def _quoted(match: re.Match[str]) -> str:
    return '"' + match[0].replace('"', "'") + '"'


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


def not_square(path: Path, rows: list[Row]) -> InputError:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    odd = next((row for row in rows[1:] + rows[:1] if len(row.cells) != width), None)
    shape = f"it has {len(rows)} rows of {width} entries"
    if odd is not None:
        shape = f"line {odd.line} has {len(odd.cells)} entries where others have {width}"
    return InputError(
        f"{path} is not a square matrix: {shape}. If its first two columns are links, "
        f"set topology.format=edges{'' if odd is None else OR_NEIGHBOURS}"
    )
