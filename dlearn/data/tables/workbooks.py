"""Excel workbooks, new and old."""

from __future__ import annotations

import io
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlearn.data.limits import check_size
from dlearn.data.tables import layout
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.names import as_label, clean, name_key
from dlearn.files.output import listing
from dlearn.files.rows import Grid
from dlearn.files.unpack import import_extra, reading

log = logging.getLogger(__name__)


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]  # with None for an empty cell


def read_xlsx(path: Path, content: bytes, options: Options) -> Table:
    def rows(sheet: Any) -> Any:
        sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
        return sheet.iter_rows(values_only=True)

    openpyxl = import_extra(path, "openpyxl", "excel")
    with reading(path, "a workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = [
            _Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet))
            for sheet in book.worksheets
        ]
        return _read_sheet(path, sheets, options)


def read_xls(path: Path, content: bytes, options: Options) -> Table:
    def rows(title: str) -> np.ndarray:
        frame = book.parse(title, header=None, dtype=object, keep_default_na=False, na_values=[""])
        return frame.to_numpy(object, na_value=None)

    import_extra(path, "xlrd", "excel")
    with reading(path, "an xls workbook without a password"):
        quiet = {"logfile": io.StringIO()}  # xlrd would write among the predictions
        book = pd.ExcelFile(io.BytesIO(content), "xlrd", engine_kwargs=quiet)
        sheets = [
            _Sheet(sheet.name, sheet.visibility == 0, partial(rows, sheet.name))
            for sheet in book.book.sheets()
        ]
        return _read_sheet(path, sheets, options)


def _read_sheet(path: Path, sheets: list[_Sheet], options: Options) -> Table:
    sheet, head = _choose_sheet(path, sheets, options)
    header, start = layout.find_header(head, options)
    rows, width = [], len(header)
    for cells in islice(sheet.rows(), start, None):
        row = list(cells)
        while row and row[-1] is None:  # cells that are only formatted
            row.pop()
        rows.append(row)
        if header and len(row) > len(header) and str(row[-1]).strip():
            raise layout.too_many_cells(path, start + len(rows))  # before it widens the grid
        width = max(width, len(row))
        check_size(path, len(rows), width)
    layout.report_layout(path, head, header, start)
    grid = np.full((len(rows), width), None, dtype=object)
    for index, row in enumerate(rows):
        grid[index, : len(row)] = row
    columns = [Cells(column) for column in grid.T]
    return layout.to_table(path, header, columns, start, options.decimal, options)


def _choose_sheet(path: Path, sheets: list[_Sheet], options: Options) -> tuple[_Sheet, Grid]:
    def spell(cell: object) -> str:
        if isinstance(cell, float):
            return as_label(cell)
        return "" if cell is None else clean(str(cell))

    found = []
    for sheet in sheets:
        asked = options.sheet is not None and name_key(sheet.title) == name_key(options.sheet)
        if asked or (options.sheet is None and sheet.visible):
            rows = islice(sheet.rows(), layout.HEAD_ROWS + (options.header or 0))
            head = [[spell(cell) for cell in row] for row in rows]
            if any(map(any, head)):
                found.append((sheet, head))
    named = [
        (sheet, head)
        for sheet, head in found
        if layout.names_expected(layout.find_header(head, options)[0], options)
    ]
    if len(named or found) != 1:
        raise InputError(
            f"{path} has the sheets {listing(sheet.title for sheet in sheets)}: "
            "choose one that holds data with data.sheet=NAME"
        )
    sheet, head = (named or found)[0]
    if len(found) > 1:
        log.info(f"{path}: reading the sheet {sheet.title!r}")
    return sheet, head
