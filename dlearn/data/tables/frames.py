"""Tables whose columns have names and types: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

import io
import logging
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from dlearn.data.limits import check_size
from dlearn.data.tables import numerals
from dlearn.data.tables.cells import Categories, Cells
from dlearn.data.tables.table import EVERY_COLUMN, Options, Table
from dlearn.errors import InputError
from dlearn.files.names import as_label, clean, name_key, natural_order
from dlearn.files.output import listing
from dlearn.files.unpack import import_extra, reading

log = logging.getLogger(__name__)


def read_parquet(path: Path, content: bytes, options: Options) -> Table:
    parquet = import_extra(path, "pyarrow.parquet", "parquet")
    import pyarrow as arrow

    with reading(path, "Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        check_size(path, file.metadata.num_rows, file.metadata.num_columns - 1)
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


def read_stata(path: Path, content: bytes, options: Options) -> Table:
    with reading(path, "a Stata file"):
        codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        labelled = {}
        try:
            labelled = dict(pd.read_stata(io.BytesIO(content)))
        except ValueError:  # pandas refuses a label that two values share
            for name in codes:
                try:
                    labelled[name] = pd.read_stata(io.BytesIO(content), columns=[name])[name]
                except ValueError:
                    log.warning(f"{path}: values of {name!r} share a label, so it stays numbers")
    return _to_table(path, codes, options, labelled)


def read_spss(path: Path, content: bytes, options: Options) -> Table:
    pyreadstat = import_extra(path, "pyreadstat", "spss")
    with reading(path, "an SPSS file"):
        codes, facts = pyreadstat.read_sav(io.BytesIO(content), encoding=options.encoding)
    labels = facts.variable_value_labels
    labelled = {name: codes[name].astype(object).replace(labels[name]) for name in labels}
    return _to_table(path, codes, options, labelled)


def read_sas(path: Path, content: bytes, options: Options) -> Table:
    with reading(path, "a SAS file"):
        if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
            raise InputError(f"{path} holds several data sets: export only one")
        if content.startswith(b"HEADER RECORD*******LIBV8"):  # pandas reads only version 5
            pyreadstat = import_extra(path, "pyreadstat", "spss")
            frame = pyreadstat.read_xport(io.BytesIO(content), encoding=options.encoding)[0]
        elif content.startswith(b"HEADER"):
            frame = _read_transport(content, options.encoding)
        else:
            encoding = options.encoding or "infer"
            frame = pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding)
    return _to_table(path, frame, options, {})


def _read_transport(content: bytes, encoding: str | None) -> pd.DataFrame:
    if len(content) % 80:
        raise ValueError("it is cut short")
    if encoding is None:  # The file does not say.
        encoding = "utf-8"
        with suppress(UnicodeDecodeError):
            return _read_transport(content, encoding)
        encoding = "cp1252"
    stream = io.BytesIO(content)
    with pd.read_sas(stream, format="xport", encoding=encoding, iterator=True) as reader:
        # pandas takes blank cells near the end for padding, and would lose the last rows.
        filled = len(content.rstrip(b" ")) - reader.record_start
        reader.nobs = -(-filled // reader.record_length)
        frame = reader.read() if reader.nobs > 0 else pd.DataFrame()
    largest = np.nextafter(16.0**63, 0)  # stands for infinity, and pandas decodes 0 as 16^-65
    return frame.replace([16.0**-65, largest, -largest], [0.0, np.inf, -np.inf])


def _to_table(
    path: Path, codes: pd.DataFrame, options: Options, labelled: dict[str, pd.Series]
) -> Table:
    """A column is read by its value labels if most of its different values have one."""
    check_size(path, len(codes), codes.shape[1] - 1)
    cells: list[Cells] = []
    reordered = []
    for name, column in codes.items():
        shown = labelled.get(name, column)
        pairs = pd.DataFrame({"code": column, "label": shown}).dropna().drop_duplicates("code")
        labels = {code: x for code, x in pairs.to_numpy(object) if isinstance(x, str) and x != code}
        if 2 * len(labels) > len(pairs) or (labels and column.dtype.kind not in "iuf"):
            marked = _is_marked(name, column, options)
            cells.append(Categories(shown.astype(object).mask(marked).to_numpy()))
            by_code = [labels[code] for code in sorted(labels.keys() - set(column[marked]))]
            reordered += [name] if by_code[:1] != natural_order(by_code)[:1] else []
            continue
        if labels:
            log.warning(
                f"{path}: {name!r} is read as numbers, since only some have labels: "
                f"{listing(f'{as_label(code)}={label}' for code, label in labels.items())}. "
                "List those that stand for a missing value in data.missing_values"
            )
        cells.append(Cells(column.to_numpy(None if column.dtype.kind in "iuf" else object)))
    if reordered:
        log.warning(
            f"{path}: the labels of {listing(reordered)} sort otherwise than their codes, and the "
            "labels decide. Name the event in data.positive, and references in data.reference"
        )
    names = [clean(str(name)) for name in codes.columns]
    return Table(path, names, cells, np.arange(1, len(codes) + 1), options.decimal)


def _is_marked(name: str, codes: pd.Series, options: Options) -> pd.Series:
    """`data.missing_values` may name the code of a labelled value, as well as its label."""
    given = (options.missing_values or {}).items()
    marks = [
        x for key, own in given if name_key(key) in (EVERY_COLUMN, name_key(name)) for x in own
    ]
    return codes.isin([*marks, *(numerals.parse(mark, ".") for mark in marks)])
