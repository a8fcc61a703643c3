"""Hands a table to the reader of its format."""

from __future__ import annotations

import warnings
from pathlib import Path

from dlearn.data.tables import frames, workbooks
from dlearn.data.tables.arff import read_arff
from dlearn.data.tables.arrays import read_arrays
from dlearn.data.tables.delimited import read_delimited
from dlearn.data.tables.libsvm import is_libsvm, read_libsvm
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.arrays import ARRAY_FORMATS
from dlearn.files.formats import Format, open_file

_READERS = {
    Format.TEXT: read_delimited,
    Format.ARFF: read_arff,
    Format.WORKBOOK: workbooks.read_xlsx,
    Format.OLD_WORKBOOK: workbooks.read_xls,
    Format.PARQUET: frames.read_parquet,
    Format.STATA: frames.read_stata,
    Format.SAS: frames.read_sas,
    Format.SPSS: frames.read_spss,
}


def read_table(path: Path, options: Options) -> Table:
    remedy = "set data.encoding=NAME"
    file = open_file(path, options.encoding, expected=options.expected, remedy=remedy)
    if file.format in ARRAY_FORMATS:
        table = read_arrays(file, options)
    elif file.format is Format.TEXT and is_libsvm(file.content):
        table = read_libsvm(path, file.content)
    elif file.format in _READERS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The libraries' are about styles and mixed columns.
            table = _READERS[file.format](path, file.content, options)
    else:
        raise InputError(f"{path} is {file.format.value}: save the table as CSV, as pandas can")
    table.blank(options.missing_values or {})
    return table
