"""One column of a file, which can be read as numbers or as labels."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from dlearn.data.tables import numerals
from dlearn.files.names import as_label, clean
from dlearn.files.output import shorten

# These mean "missing" in any column...
MISSING = {"", "?", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", r"\n"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
# ...and these only among numbers, since they may well be categories.
PLACEHOLDERS = MISSING | {"none", "-", "--", "–", "—", ".", "..", "inf", "-inf", "missing"}


class Cells:
    """Cells that the file's reader took as numbers, and the rest as codes into `texts`."""

    def __init__(self, values: np.ndarray) -> None:
        self.numbers = values
        self.texts: list[str] = []
        self.codes: np.ndarray | None = None  # -1 where the cell is a number or empty
        self.blanked = False
        if values.dtype.kind in "iuf":
            return
        values = values.astype(object, copy=False)
        is_number = np.fromiter((type(v) in (int, float) for v in values), bool, len(values))
        self.numbers = np.full(len(values), np.nan)
        self.numbers[is_number] = values[is_number]
        self.codes = np.full(len(values), -1, dtype=np.int32)
        self.codes[~is_number], distinct = pd.factorize(values[~is_number])
        self.texts = [clean(str(text)) for text in distinct]

    def keep(self, rows: np.ndarray) -> None:
        self.numbers = self.numbers[rows]
        if self.codes is not None:
            self.codes = self.codes[rows]
            left = set(np.unique(self.codes).tolist())  # A row of units may have held a % or a $.
            self.texts = [text if code in left else "" for code, text in enumerate(self.texts)]

    def blank(self, marks: Collection[str], decimal: str) -> None:
        """Empty the cells that hold one of the marks, as text or as a number."""
        numbers = [numerals.parse(mark, ".") for mark in marks]
        numbers_only = {number for number in numbers if not np.isnan(number)}
        words = {mark.casefold() for mark in marks}
        # In the file's own precision: a float32 does not equal the float64 of -99.9.
        kind = self.numbers.dtype if self.numbers.dtype.kind == "f" else np.float64
        marked = np.isin(self.numbers, np.array(numbers, dtype=kind))
        texts = [
            ""
            if text.casefold() in words or numerals.parse(text, decimal) in numbers_only
            else text
            for text in self.texts
        ]
        self.blanked = bool(marked.any()) or texts != self.texts
        self.texts = texts
        if marked.any():
            self.numbers = np.where(marked, np.nan, self.numbers)

    def empty(self) -> np.ndarray:
        if self.codes is None:
            return np.isnan(self.numbers)
        blank = np.array([*(text == "" for text in self.texts), True])
        return np.isnan(self.numbers) & blank[self.codes]

    def tally(self) -> tuple[int, int]:
        """How many cells are numbers, and how many are words."""
        numbers, words = int(np.isfinite(self.numbers).sum()), 0
        if self.codes is not None:
            counts = np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]
            for text, count in zip(self.texts, counts.tolist(), strict=True):
                if numerals.is_number(text):
                    numbers += count
                elif text.casefold() not in PLACEHOLDERS:
                    words += count
        return numbers, words

    def as_numbers(self, mark: str) -> np.ndarray:
        """float64 values, with NaN for a cell that is missing, not finite or malformed."""
        values = self.numbers.astype(np.float64, copy=False)
        if self.codes is not None:
            parsed = np.array([*(numerals.parse(text, mark) for text in self.texts), np.nan])
            symbols = [numerals.CURRENCY.findall(text) for text in self.texts]
            currency = next(filter(None, symbols), [])
            parsed[:-1][[symbol not in ([], currency) for symbol in symbols]] = np.nan
            values = np.where(self.codes < 0, values, parsed[self.codes])
        infinite = np.isinf(values)
        return np.where(infinite, np.nan, values) if infinite.any() else values

    def as_labels(self, literal: bool) -> tuple[np.ndarray, list[str]]:
        """Codes into a list of labels, -1 where missing. With `literal`, NA is a label too."""
        codes, distinct = pd.factorize(self.numbers)
        labels = [as_label(number) for number in distinct.tolist()]
        if self.codes is not None:
            codes = np.where(self.codes < 0, codes, self.codes + len(labels))
            labels += map(as_label, self.texts)
        absent = {""} if literal else MISSING
        present = np.array([*(label.casefold() not in absent for label in labels), False])
        return np.where(present[codes], codes, -1), labels

    def show(self, row: int) -> str:
        """The cell, for a message."""
        if self.codes is not None and self.codes[row] >= 0:
            return shorten(self.texts[self.codes[row]])
        return "" if np.isnan(self.numbers[row]) else as_label(self.numbers[row].item())


class Categories(Cells):
    """A column that its file declares to hold labels, even if they are spelt as numbers."""

    def tally(self) -> tuple[int, int]:
        return 0, len(self.numbers)
