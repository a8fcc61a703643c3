"""Pointing out columns that are read without fault, but are probably not meant as features."""

import logging
import re

import numpy as np

from dlearn.data.tables.encode import Values

log = logging.getLogger(__name__)

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?(id|uuid)|index|row|#|unnamed: ?0|column 1)|.*[a-z]I[dD]")
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|datetime|timestamp)([ _.-].*)?", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d\d?[ -]{_MONTH}[ -]\d\d|{_MONTH} \d\d?,? \d{{4}}", re.I
)
_QUANTITY = re.compile(r"[^\w\s]?[+-]?\d[\d.,]* ?[^\d\s]{1,5}|[A-Z]{3} ?-?\d[\d.,]*")


def point_out(column: Values) -> None:
    if resemblance := _resemblance(column):
        log.warning(
            f"Column {column.name!r} looks like {resemblance}, but is used as "
            f"{'a number' if column.labels is None else 'categories'}. "
            f"To leave it out, set {exclusion(column.name)}"
        )


def exclusion(name: str) -> str:
    """The override that leaves out a column, quoted for the shell and Hydra where it must be."""
    plain = re.fullmatch(r"[A-Za-z0-9_.-]+", name)
    return f"data.exclude=[{name}]" if plain else f"'data.exclude=[\"{name}\"]'"


def _resemblance(column: Values) -> str | None:
    start = column.data[~column.bad][:1000]
    distinct = np.unique(start)
    unique = len(distinct) == len(start) >= 5
    # Without a header no name gives an id away, but it comes first and seldom repeats.
    leads = column.name == "1" and len(start) >= 5 and len(distinct) >= 0.8 * len(start)
    if _DATE_NAME.fullmatch(column.name):
        return "a date"
    if column.labels is not None:
        labels = [column.labels[code] for code in distinct]
        for pattern, resemblance in [
            (_DATE.match, "a date"),
            (_QUANTITY.fullmatch, "numbers with units"),
        ]:
            if 2 * sum(pattern(label) is not None for label in labels) > len(labels):
                return resemblance
        return "a row id" if unique or leads else None
    if len(start) < 5 or (distinct % 1).any():
        return None
    month, day = distinct // 100 % 100, distinct % 100
    if ((distinct > 19e6) & (distinct < 21e6) & (month <= 12) & (day <= 31)).all():
        return "a date"
    counts_up = unique and distinct[-1] - distinct[0] == len(distinct) - 1
    named = _ID_NAME.fullmatch(column.name) is not None
    serial = leads and (np.median(distinct) >= 10_000 or (np.diff(start) > 0).all())
    return "a row id" if counts_up or named or serial else None
