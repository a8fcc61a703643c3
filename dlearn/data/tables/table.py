"""A file's cells under their column names, and the settings that say how to read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dlearn.data.tables import numerals
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.numbered import names_of, number_of
from dlearn.errors import InputError, check_count
from dlearn.files.names import as_label, as_list, name_key

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
EVERY_COLUMN = "*"


@dataclass(frozen=True)
class Options:
    """What the user says about a file's form. Whatever is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    expected: Sequence[str] = ()  # column names by which to know the header
    as_text: Sequence[str] = ()  # columns in which 007 is not 7
    usual_decimal: str | None = None  # for a file that does not show its own
    missing_values: dict[str, list[str]] | None = None  # by column

    @classmethod
    def from_settings(
        cls, settings: Mapping[str, Any], expected: Sequence[str], as_text: Sequence[str]
    ) -> Options:
        encoding, delimiter, decimal, header, sheet = (
            settings.get(key) for key in ("encoding", "delimiter", "decimal", "header", "sheet")
        )
        if delimiter is not None:
            delimiter = {**DELIMITERS, r"\t": "\t"}.get(str(delimiter), str(delimiter))
            if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
                raise InputError(
                    f"data.delimiter={delimiter!r} is not one character, nor one of "
                    + ", ".join(DELIMITERS)
                )
        if decimal is not None:
            decimal = DECIMALS.get(str(decimal), decimal)
            if decimal not in DECIMALS.values():
                raise InputError(f"data.decimal={decimal!r} is neither point nor comma")
        if header is not None:
            header = check_count("data.header", 0 if header is False else header, 0)
        sheet = None if sheet is None else str(sheet)
        marks = None
        if (given := settings.get("missing_values")) is not None:
            by_column = given if isinstance(given, Mapping) else {EVERY_COLUMN: given}
            marks = {str(n): list(map(as_label, as_list(one))) for n, one in by_column.items()}
        return cls(encoding, delimiter, decimal, header, sheet, expected, as_text, None, marks)


@dataclass
class Table:
    """`names` and `cells` are the ordinary columns. A sparse file has numbered ones besides."""

    path: Path
    names: list[str]
    cells: list[Cells]
    rows: np.ndarray  # each row's number in the file, from 1
    decimal: str | None = None
    target: str | None = None  # where the format says which column it is
    matrix: sparse.csr_array | None = None  # its column 7 is the table's column x7
    numbered: range = range(0)  # the columns of `matrix` that the file has
    open_ended: bool = False  # a numbered column that the file never mentions is zero
    columns: dict[str, Cells] = field(init=False)

    def __post_init__(self) -> None:
        if len(self.rows) == 0:
            raise InputError(f"{self.path} has no rows of data")
        self.columns = {}
        for name, cells in zip(self.names, self.cells, strict=True):
            if self.has(name):
                raise InputError(f"{self.path} has two columns named {name!r}: rename one")
            self.columns[name_key(name)] = cells

    @property
    def all_names(self) -> list[str]:
        return [*names_of(self.numbered), *self.names]

    def has(self, name: str) -> bool:
        number = None if self.matrix is None else number_of(name)
        if number is not None and (self.open_ended or number in self.numbered):
            return True
        return name_key(name) in self.columns

    def __getitem__(self, name: str) -> Cells:
        """One column, dense. A `Block` takes many numbered columns at once."""
        key = name_key(name)
        if key in self.columns or not self.has(name):
            return self.columns[key]
        number = int(key[1:])
        if number not in self.numbered:
            return Cells(np.zeros(len(self.rows)))
        return Cells(self._by_column[:, [number]].toarray()[:, 0])

    def with_columns(self, added: Mapping[str, Cells]) -> Table:
        """The table with further columns, which replace any of the same name."""
        keys = set(map(name_key, added))
        columns = {n: self[n] for n in self.names if name_key(n) not in keys} | dict(added)
        return replace(self, names=list(columns), cells=list(columns.values()))

    def blank(self, marks: Mapping[str, list[str]]) -> None:
        """Empty the cells that `data.missing_values` marks."""
        for name, values in marks.items():
            for key, cells in self.columns.items():
                if name == EVERY_COLUMN or name_key(name) == key:
                    cells.blank(values, self._mark or ".")
            if self.matrix is not None and (name == EVERY_COLUMN or number_of(name) is not None):
                numbers = [numerals.parse(value, ".") for value in values]
                if 0 in numbers:
                    raise InputError(f"{self.path} is sparse, so data.missing_values cannot hold 0")
                chosen = name == EVERY_COLUMN or self.matrix.indices == number_of(name)
                self.matrix.data[chosen & np.isin(self.matrix.data, numbers)] = np.nan

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, row {self.rows[row]}, column {name!r}"

    def numbers(self, name: str) -> np.ndarray:
        """The column's values, with NaN for bad cells."""
        cells = self[name]
        if not cells.texts:
            return cells.as_numbers(".")
        if self._mark:
            return cells.as_numbers(self._mark)
        point, comma = cells.as_numbers("."), cells.as_numbers(",")
        differ = (point != comma) & ~(np.isnan(point) & np.isnan(comma))
        if differ.any():
            row = int(differ.argmax())
            raise InputError(
                f"{self.place(row, name)}: {cells.show(row)!r} is ambiguous, since the file does "
                "not show which mark is the decimal one. Set data.decimal=point or "
                "data.decimal=comma"
            )
        return point

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return sparse.csc_array(self.matrix)

    @cached_property
    def _mark(self) -> str | None:
        texts = (text for cells in self.cells for text in cells.texts[:10_000])
        return self.decimal or numerals.vote_decimal(texts)
