"""The habits of programs that write tables as text: NumPy, R, and those that align columns."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from statistics import median_high

from dlearn.data.tables import layout
from dlearn.data.tables.numerals import is_number
from dlearn.data.tables.table import Options
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.rows import DELIMITERS, Grid, in_most, regular_rows, split_cells, table_delimiter

_COMMENT = re.compile(r"\s*[#%]")
_SMALL_WORDS = {"the", "of", "and", "in", "for", "with", "per", "is", "are"}
_PROSE = ("# ", "% ", "#\n", "%\n")  # starts of comments that no cell is likely to have


def find_delimiter(lines: list[str], options: Options) -> str:
    def is_header(row: list[str]) -> bool:
        return layout.names_expected(row, options)

    # np.savetxt writes a comment as it is given, whatever separates the cells below it.
    lines = [line for line in lines if not line.startswith("# ")] or lines
    delimiter = table_delimiter(lines, is_header)
    return " " if delimiter == "\t" and _is_aligned(lines, is_header) else delimiter


def _is_aligned(lines: list[str], is_header: Callable[[list[str]], bool]) -> bool:
    """Whether the tabs are only part of the spacing that lines the columns up."""
    filled = [line for line in lines if line.strip()]
    by_spaces, by_tabs = regular_rows(filled, " "), regular_rows(filled, "\t")
    headed = {d for d in " \t" if any(map(is_header, split_cells(filled[:1], d)))}
    if headed == {"\t"}:
        return False
    # A single space between digits may group thousands, unless the header is split by it too.
    gap = " +" if headed == {" "} else "  +"
    if in_most(filled, rf"\d{gap}[-+.?\d]"):
        return by_spaces >= by_tabs
    doubled = any(re.search(r"\S\t\t+\S", line) for line in filled)
    return doubled and by_tabs < by_spaces == len(filled) and " " not in "".join(filled)


def find_names(
    path: Path, lines: list[str], head: Grid, delimiter: str, options: Options
) -> tuple[list[str], int]:
    """As `layout.find_header`, with notices, where the header may be written as a comment."""
    top = next((i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)), 0)
    below = [row for row in head[top:] if any(row)]
    width = median_high(map(len, below)) if below else 0
    # If an ordinary header follows the comments, none of them is the header.
    plain = (
        bool(below)
        and layout.names_expected(below[0], options)
        and not any(map(is_number, below[0]))
    )
    head = list(head)
    for index, line in enumerate(lines[: min(top, len(head))]):
        if plain and line.startswith(_PROSE):
            head[index] = [line.strip()]
        elif line.strip():
            head[index] = _comment_cells(line, head[index], width, delimiter, options)
            if (
                delimiter == " "
                and not options.header
                and not _fits(line, head[index], lines[top:])
            ):
                head[index] = [line.strip()]
    header, start = layout.find_header(head, options)
    words = [word for word in " ".join(lines[:top]).split() if not is_number(word)]
    if not header and options.header is None and layout.names_expected(words, options):
        raise InputError(
            f"{path}: the words of its comments do not line up with its {width} columns. Write a "
            "header with one word for each column, or give columns by number, as in data.target=3"
        )
    layout.report_layout(path, head, header, start)
    while header and start < top and lines[start].startswith((*_PROSE, "\n")):
        start += 1
    widest = max(map(len, head[start:]), default=len(header))
    if delimiter == " " and 0 < widest < len(header):
        raise InputError(
            f"{path}: its header has {len(header)} names for {widest} columns. Put quotes round "
            "names that hold spaces, or set data.header=ROW"
        )
    return _unmarked(header, options), start


def _unmarked(names: list[str], options: Options) -> list[str]:
    """Without a comment's mark on the first name, unless it is part of that name."""
    if not names or layout.names_expected(names[:1], options):
        return names
    first = names[0].lstrip("#% ")
    is_mark = names[0].startswith("# ") and " " not in first  # unlike "# of rooms" or "#"
    return [first, *names[1:]] if is_mark or layout.names_expected([first], options) else names


def _comment_cells(
    line: str, cells: list[str], width: int, delimiter: str, options: Options
) -> list[str]:
    """A leading line that starts with # or %: as column names if it fits, or else as a title."""
    if layout.names_expected(cells[:1], options) or (delimiter != " " and len(cells) == width):
        return _unmarked(cells, options)
    text = line.lstrip("#% \t")
    by_position = all(name.isdecimal() for name in options.expected)
    for other in DELIMITERS + delimiter:
        names = next(iter(split_cells([text], other)), [])
        fits = len(names) == width and layout.names_expected(names, options)
        if fits and (not by_position or all(map(is_number, names))):  # unlike "# 4 by 3"
            return names
    if delimiter != " ":
        return cells
    if len(cells) == width and layout.names_expected(cells, options) and not by_position:
        return cells
    names = text.split()
    return names if len(names) == width and not by_position else [line.strip()]


def _fits(comment: str, names: list[str], lines: list[str]) -> bool:
    """Whether a comment names columns between spaces, and has not just as many words by chance."""
    rows = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    if len(names) < 2 or not rows:
        return True
    if names[0] in ("#", "%"):  # As a name, # heads a column that numbers the rows.
        first = [row.split()[0] for row in rows]
        if not all(map(str.isdecimal, first)) or len(set(first)) < len(first):
            return False
    if _SMALL_WORDS.intersection(names[1:-1]):
        return False
    text = comment.lstrip("#% ").rstrip()
    if '"' in text or not (re.search(r"\S \S", text) and "  " in text):
        return True
    # Names are set apart by wide gaps, so a narrow one may lie within a name: see where they stand.
    words, cells = (list(re.finditer(r"\S+", line))[::-1] for line in (comment, rows[0]))
    pairs = zip(words, cells, strict=False)
    return all(word.start() <= cell.end() and cell.start() <= word.end() for word, cell in pairs)


def has_row_names(header: list[str], body: Grid, lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a label that the header does not name, as from write.table."""
    rows = [row for row in body if any(row)]
    if not header or not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    labels = [row[0] for row in rows]
    if len(set(labels)) < len(labels) or not header[0]:
        return False
    # Otherwise the header may as well lack its last name, and every column would be misnamed.
    if name_key(header[0]) in ("id", "index", "row", "no", "#"):
        return False
    if all(line.lstrip().startswith('"') for line in lines if line.strip()):
        return all(label.isdecimal() or not is_number(label) for label in labels)
    counts = [[str(i + first) for i in range(len(labels))] for first in (0, 1)]
    words = delimiter in " \t" and not any(map(is_number, labels))
    return len(rows) > 2 and (labels in counts or words)
