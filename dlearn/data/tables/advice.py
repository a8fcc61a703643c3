"""Pointing out columns that are read without fault, but are probably not meant as they are read."""

import logging
import re
from collections.abc import Iterable

import numpy as np

from dlearn.data.tables.cells import MISSING
from dlearn.data.tables.encode import Values
from dlearn.files.output import listing

log = logging.getLogger(__name__)

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?(id|uuid)|index|row|#|unnamed: ?0|column 1)|.*[a-z]I[dD]")
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|datetime|timestamp)([ _.-].*)?", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d\d?[ -]{_MONTH}[ -]\d\d|{_MONTH} \d\d?,? \d{{4}}", re.I
)
_QUANTITY = re.compile(r"[^\w\s]?[+-]?\d[\d.,]* ?[^\d\s_=:.)-][^\d\s]{0,4}|[A-Z]{3} ?-?\d[\d.,]*")
_NUMBER = re.compile(r"[+-]?\d[\d.,]*")
# Nines, and the eights and sevens that surveys use for "refused" and "not asked"
_CODE = re.compile(r"-?(9+[6-9]|88+|77+|9+(\.9+)?)|-[178]")
_MARK = re.compile(r"\.[.a-z]?|[-–—]+|-(9+[6-9]?|88+|77+)")


def point_out_missing_codes(column: Values) -> None:
    if column.labels is None:
        codes = _outlying_codes(column.data[~column.bad])
    else:
        counts = column.count_labels()
        is_sign = "+" in counts  # as in a test's result
        codes = {x: n for x, n in counts.items() if _MARK.fullmatch(x) and not is_sign}
        codes |= {x: n for x, n in counts.items() if x.casefold() in MISSING}  # data.categorical's
    if codes:
        log.warning(
            f"Column {column.name!r} has {listing(codes)} in {sum(codes.values()):,} cell(s), used "
            f"as {'a number' if column.labels is None else 'a category'}. If that stands for a "
            f"missing value, set {marking(column.name, codes)}"
        )


def marking(name: str, codes: Iterable[str]) -> str:
    """The override that marks these as missing: in this column alone, if Hydra takes its name."""
    marks = ",".join(x if re.fullmatch(r"[\w.?/-]+", x, re.ASCII) else f'"{x}"' for x in codes)
    value = f"{{{name}:[{marks}]}}" if re.fullmatch(r"\w+", name, re.ASCII) else f"[{marks}]"
    return f"'data.missing_values={value}'"


def _outlying_codes(values: np.ndarray) -> dict[str, int]:
    """The usual codes at either end of the values that lie well apart from the rest."""
    if not len(values) or not any(_CODE.fullmatch(f"{x:g}") for x in (values.min(), values.max())):
        return {}
    distinct, counts = np.unique(values, return_counts=True)
    found = {}
    for side in (distinct, distinct[::-1]):
        # 997, 998 and 999 come together, but a 9 below a 999 is a value.
        run = [x for x in side[:4] if _CODE.fullmatch(f"{x:g}") and 0.7 < x / (side[0] or 1) <= 1]
        rest = side[len(run) :]
        if len(rest) > 2 and abs(rest[-1]) >= 99 and _CODE.fullmatch(f"{rest[-1]:g}"):
            rest = rest[:-1]
        if not run or run[0] != side[0] or len(rest) < 2:
            continue
        cells = {f"{x:g}": int(counts[distinct == x][0]) for x in run}
        gap, total = abs(run[-1] - rest[0]) / np.ptp(rest), sum(cells.values())
        if abs(run[0]) < 77 and (total < 3 or (run[0] > 0 and (rest % 1).any())):
            continue
        impossible = run[0] < -1 and rest.min() >= 0
        if impossible or gap > 1 or (gap > 0.5 and total >= 3 and abs(run[0]) > 99):
            found.update(cells)
    return found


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
        if 2 * sum(_DATE.match(label) is not None for label in labels) > len(labels):
            return "a date"
        # Quantities share their units, unlike 1st and 2nd, or 0 no and 1 yes.
        units = [_NUMBER.sub("", label) for label in labels if _QUANTITY.fullmatch(label)]
        if 2 * len(units) > len(labels) and len(units) >= 2 * len(set(units)):
            return "numbers with units"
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
