"""Hands a table to the reader of its format. Workbooks and Parquet are read here."""

from __future__ import annotations

import importlib
import io
import logging
import re
import warnings
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from dlearn.data.limits import check_size
from dlearn.data.tables import layout
from dlearn.data.tables.arff import read_arff
from dlearn.data.tables.arrays import read_arrays
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.delimited import read_delimited
from dlearn.data.tables.libsvm import is_libsvm, read_libsvm
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.arrays import ARRAY_FORMATS
from dlearn.files.formats import Format, open_file
from dlearn.files.names import as_label, clean, name_key
from dlearn.files.output import listing
from dlearn.files.rows import Grid
from dlearn.files.unpack import reading

log = logging.getLogger(__name__)

FEWER = "keep fewer columns or rows"


def read_table(path: Path, options: Options) -> Table:
    table = _read(path, options)
    table.blank(options.missing_values or {})
    return table


def _read(path: Path, options: Options) -> Table:
    remedy = "set data.encoding=NAME"
    file = open_file(path, options.encoding, expected=options.expected, remedy=remedy)
    if file.format in ARRAY_FORMATS:
        return read_arrays(file, options)
    if file.format is Format.TEXT and is_libsvm(file.content):
        return read_libsvm(path, file.content)
    readers = {
        Format.TEXT: read_delimited,
        Format.ARFF: read_arff,
        Format.WORKBOOK: _read_excel,
        Format.PARQUET: _read_parquet,
    }
    if file.format not in readers:
        raise InputError(f"{path} is {file.format.value}: save the table as CSV, as pandas can")
    return readers[file.format](path, file.content, options)


def _import_extra(path: Path, module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f'reading {path} needs the {extra} extra: run pip install ".[{extra}]" in the '
            f"checkout, or pip install {library}"
        ) from None


def _read_excel(path: Path, content: bytes, options: Options) -> Table:
    openpyxl = _import_extra(path, "openpyxl", "excel")
    with reading(path, "a workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet, head = _choose_sheet(path, book.worksheets, options)
        header, start = layout.find_header(head, options)
        rows, width = [], len(header)
        for row in islice(sheet.iter_rows(values_only=True), start, None):
            row = list(row)
            while row and row[-1] is None:  # cells that are only formatted
                row.pop()
            rows.append(row)
            if header and len(row) > len(header) and str(row[-1]).strip():
                raise layout.too_many_cells(path, start + len(rows))  # before it widens the grid
            width = max(width, len(row))
            check_size(path, len(rows), width, FEWER)
    layout.report_layout(path, head, header, start)
    grid = np.full((len(rows), width), None, dtype=object)
    for index, row in enumerate(rows):
        grid[index, : len(row)] = row
    return layout.to_table(
        path, header, [Cells(column) for column in grid.T], start, options.decimal
    )


def _choose_sheet(path: Path, sheets: list[Any], options: Options) -> tuple[Any, Grid]:
    def spell(cell: object) -> str:
        if isinstance(cell, float):
            return as_label(cell)
        return "" if cell is None else clean(str(cell))

    found = []
    for sheet in sheets:
        asked = options.sheet is not None and name_key(sheet.title) == name_key(options.sheet)
        if asked or (options.sheet is None and sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
            rows = islice(
                sheet.iter_rows(values_only=True), layout.HEAD_ROWS + (options.header or 0)
            )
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


def _read_parquet(path: Path, content: bytes, options: Options) -> Table:
    parquet = _import_extra(path, "pyarrow.parquet", "parquet")
    import pyarrow as arrow

    with reading(path, "Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        check_size(path, file.metadata.num_rows, file.metadata.num_columns - 1, FEWER)
        frame = file.read()
        names, cells = [], []
        for name, column in zip(frame.column_names, frame.columns, strict=True):
            if re.fullmatch(r"__index_level_\d+__", name):  # pandas's nameless row labels
                continue
            if arrow.types.is_nested(column.type):
                raise InputError(
                    f"{path}, column {name!r} holds lists or records: give each value a column"
                )
            if arrow.types.is_decimal(column.type):
                column = column.cast(arrow.float64())
            elif not (arrow.types.is_integer(column.type) or arrow.types.is_floating(column.type)):
                column = column.cast(arrow.string())
            names.append(clean(name))
            cells.append(Cells(column.to_numpy()))
    return Table(path, names, cells, np.arange(1, frame.num_rows + 1), options.decimal)
