"""Telling a file's format from its content, and the readers of the formats other than CSV."""

from __future__ import annotations

import importlib
import io
import logging
import math
import re
import warnings
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from dlearn.data.limits import check_size
from dlearn.data.tables import layout
from dlearn.data.tables.cells import Cells, number_label
from dlearn.data.tables.delimited import read_delimited
from dlearn.data.tables.libsvm import is_libsvm, read_libsvm
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.decode import to_utf8
from dlearn.files.names import clean, name_key
from dlearn.files.output import listing
from dlearn.files.rows import Grid
from dlearn.files.unpack import read_bytes, reading, zip_members

log = logging.getLogger(__name__)

FEWER = "keep fewer columns or rows"
NPZ_FEATURES = ("x", "features", "data")
NPZ_TARGETS = ("y", "target", "targets", "label", "labels")


def read_table(path: Path, options: Options) -> Table:
    content = read_bytes(path)
    with reading(path, "a zip archive"):
        members = [member.filename for member in zip_members(content)]
    if "xl/workbook.xml" in members:
        return _read_excel(path, content, options)
    if members and all(member.endswith(".npy") for member in members):
        return _read_npz(path, content, options)
    if members:
        raise InputError(
            f"{path} is an archive of {listing(members, 4)}: unpack it, or save the table as CSV"
        )
    if content.startswith(b"PAR1"):
        return _read_parquet(path, content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook: save it as xlsx or CSV")
    remedy = "set data.encoding=NAME"
    content = to_utf8(path, content, options.encoding, expected=options.expected, remedy=remedy)
    return (
        read_libsvm(path, content) if is_libsvm(content) else read_delimited(path, content, options)
    )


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
    return layout.to_table(path, header, list(grid.T), start, options.decimal)


def _choose_sheet(path: Path, sheets: list[Any], options: Options) -> tuple[Any, Grid]:
    def spell(cell: object) -> str:
        if isinstance(cell, float):
            return number_label(cell)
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


def _read_npz(path: Path, content: bytes, options: Options) -> Table:
    with reading(path, "npz"):
        archive = np.load(io.BytesIO(content), allow_pickle=False)
        shapes = {name: _npy_shape(path, archive, name) for name in archive.files}
        matrices = [name for name in shapes if name_key(name) in NPZ_FEATURES]
        matrices = matrices or [name for name in shapes if math.prod(shapes[name][1:]) > 1]
        if len(matrices) != 1 or not shapes[matrices[0]]:
            raise InputError(f"{path} holds {listing(shapes)}: name the array of features X")
        count, *rest = shapes[matrices[0]]
        check_size(path, count, math.prod(rest), FEWER)
        matrix = archive[matrices[0]].reshape(count, math.prod(rest))
        columns = list((matrix.astype(np.uint8) if matrix.dtype == bool else matrix).T)
        names = [f"x{index + 1}" for index in range(len(columns))]
        if shapes.get("feature_names") == (len(columns),):
            names = [clean(name) for name in archive["feature_names"].astype(str)]
            del shapes["feature_names"]
        del shapes[matrices[0]]

        target = next((name for name in shapes if name_key(name) in NPZ_TARGETS), None)
        wanted = set(map(name_key, options.expected))
        for name in [name for name in shapes if name == target or name_key(name) in wanted]:
            if shapes.pop(name) not in [(count,), (count, 1)]:
                raise InputError(f"{path}: {name!r} must hold one value for each of {count} rows")
            names.append(name)
            columns.append(archive[name].ravel())
        if shapes:
            log.warning(f"{path}: the arrays {listing(shapes)} are not used")
        cells = [Cells(c.astype(str) if c.dtype.kind in "SMm" else c) for c in columns]
    return Table(path, names, cells, np.arange(1, count + 1), options.decimal, target)


def _npy_shape(path: Path, archive: Any, name: str) -> tuple[int, ...]:
    """An array's shape, from its header alone."""
    npy = np.lib.format
    with archive.zip.open(f"{name}.npy") as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.kind in "OVc":
        raise InputError(
            f"{path}: {name!r} holds Python objects, records or complex numbers, which dlearn "
            "does not load. Save it with .astype(float) or .astype(str)"
        )
    return shape
