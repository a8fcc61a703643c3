"""CSV, TSV and their kin."""

from __future__ import annotations

import io
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dlearn.data.limits import MAX_FEATURES, check_size
from dlearn.data.tables import dialects, layout, numerals
from dlearn.data.tables.cells import PLACEHOLDERS, Cells
from dlearn.data.tables.layout import HEAD_ROWS
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.rows import Grid, declared_delimiter, split_cells

log = logging.getLogger(__name__)

HEAD_BYTES = 1 << 18
MAX_LINE_BYTES = 200 * MAX_FEATURES
NO_MARK = "\x01"  # as the decimal mark, it keeps pandas from deciding what 1.234 means
# Before 3.1, pandas dropped digits unless asked not to; since then it warns if asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read_delimited(path: Path, content: bytes, options: Options) -> Table:
    lines = _first_lines(path, content, options.header or 0)
    declared = declared_delimiter(lines[0]) if lines else None
    if declared:
        content = content.removeprefix(lines[0].rstrip("\n").encode())
        lines[0] = "\n"  # the row still counts
    delimiter = options.delimiter or declared or dialects.find_delimiter(lines, options)
    if delimiter == " ":
        content = re.sub(rb"(?m)^ +| +$", b"", content.replace(b"\t", b" "))
    head = split_cells(lines, delimiter)
    if not any(map(any, head)):
        raise InputError(f"{path} is empty, or starts with a quote that is never closed")
    header, start = dialects.find_names(path, lines, head, delimiter, options)
    body = head[start:]
    row_names = dialects.has_row_names(header, body, lines[start:], delimiter)
    if row_names and not any(row[-1] for row in body if row):
        row_names = False
        log.warning(
            f"{path}: every row ends in a separator, so '{header[0]}' is taken to name the first "
            "column. If that column holds row names, as R writes them, give it a name of its own"
        )
    if row_names:
        log.warning(
            f"{path}: the header is one name short, so the first column is taken for row names, "
            "as R writes them, and left out. If that is wrong, name every column"
        )
        header = ["", *header]
    width = max(map(len, [header, *body]))
    line_count = content.count(b"\n") + (not content.endswith(b"\n"))
    check_size(path, line_count - start, width - 1)

    decimal = options.decimal or _detect_decimal(body) or options.usual_decimal
    native = decimal or ("." if delimiter in ", " else NO_MARK)
    values = _parse(
        path,
        content,
        start,
        width,
        _text_columns(header, body, options),
        sep=delimiter,
        decimal=NO_MARK if native == delimiter else native,
    )
    if len(values[0]) < line_count - start:
        _check_quotes(path, values, start, delimiter)
    if row_names:
        header, values = header[1:], values[1:]
    if decimal is None and native == "." and any(map(_has_fractions, values)):
        decimal = "."
    try:
        cells = [Cells(column) for column in values]
    except OverflowError:
        raise InputError(f"{path} has a whole number of over 300 digits: correct it") from None
    return layout.to_table(path, header, cells, start, decimal, options)


def _first_lines(path: Path, content: bytes, skipped: int) -> list[str]:
    stream, lines = io.BytesIO(content), list[str]()
    while line := stream.readline(MAX_LINE_BYTES):
        if len(line) == MAX_LINE_BYTES:
            raise InputError(
                f"{path}, row {len(lines) + 1} is too long: the limit is {MAX_FEATURES:,} columns"
            )
        lines.append(line.decode())
        if len(lines) - skipped >= (HEAD_ROWS if stream.tell() < HEAD_BYTES else 12):
            break
    return lines


def _detect_decimal(body: Grid) -> str | None:
    texts = [cell for row in body for cell in row if "." in cell or "," in cell][:2000]
    return numerals.vote_decimal(texts)


def _text_columns(header: list[str], body: Grid, options: Options) -> set[int]:
    """Columns to keep as they are spelled, where pandas would turn 007 into 7 or TRUE into True."""
    keys = set(map(name_key, options.as_text))
    names = header or [str(i + 1) for i in range(max(map(len, body), default=0))]
    columns = {i for i, name in enumerate(names) if name_key(name) in keys}
    for row in [row for row in body if any(row)][:3]:
        columns |= {
            i
            for i, cell in enumerate(row)
            if cell.isalpha() and cell.casefold() not in PLACEHOLDERS
        }
    return columns


def _parse(
    path: Path, content: bytes, start: int, width: int, text_columns: set[int], **dialect: object
) -> list[np.ndarray]:
    """`width` columns and a spare one, since pandas may cut a long row short without a word."""
    try:
        frame = pd.read_csv(
            io.BytesIO(content),
            header=None,
            skiprows=start,
            names=range(width + 1),
            dtype=dict.fromkeys(text_columns, object),
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            **_EXACT_FLOATS,
            **dialect,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise layout.too_many_cells(path, int(found[1])) from None
        if found := re.search(r"string starting at row (\d+)", str(error)):
            raise _open_quote(path, int(found[1]) + 1) from None
        raise InputError(f"{path} cannot be read as a table ({error})") from None
    if not isinstance(frame.index, pd.RangeIndex):  # pandas's answer to a long first row
        raise layout.too_many_cells(path, start + 1)
    return [column.to_numpy() for _, column in frame.items()]


def _check_quotes(path: Path, values: list[np.ndarray], start: int, delimiter: str) -> None:
    """Refuse a cell that has swallowed whole rows, as happens between two stray quotes."""
    per_row = max(len(values) - 2, 1)
    for column in values:
        for row, cell in enumerate(column if column.dtype == object else ()):
            if isinstance(cell, str) and "\n" in cell:
                delimiters, breaks = cell.count(delimiter), cell.count("\n")
                if delimiters == per_row * breaks and (per_row > 2 or breaks > 2):
                    raise _open_quote(path, start + row + 1)


def _open_quote(path: Path, row: int) -> InputError:
    return InputError(
        f'{path}, row {row}: a quote (") opens a cell and runs on into the next rows. '
        "Close it or remove it"
    )


def _has_fractions(column: np.ndarray) -> bool:
    return column.dtype.kind == "f" and bool((column[np.isfinite(column)] % 1).any())
