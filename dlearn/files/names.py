"""Cleans, compares and sorts the names that people type."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

# Full-width digits become plain ones, and invisible marks go.
_PLAIN = str.maketrans("０１２３４５６７８９．－", "0123456789.-", "\ufeff\u200b\u200e\u200f\u2060")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SLIPS: dict[str, Callable[[str], str]] = {
    "letter case": str.casefold,
    "a trailing dot": lambda name: name.rstrip("."),
    "the form of their characters": lambda name: unicodedata.normalize("NFKC", name),
}


def clean(text: str) -> str:
    """Text without stray or invisible spacing, with accents in one Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def name_key(name: object) -> str:
    """What two spellings of a column's name have in common."""
    return clean(str(name)).casefold()


def as_list(setting: object) -> list[Any]:
    """A setting that is nothing, one value or a list of values, as a list."""
    if setting is None:
        return []
    return list(setting) if isinstance(setting, list | tuple) else [setting]


def as_label(value: object) -> str:
    """The category that a cell or a setting stands for: 1.0 is 1."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return re.sub(r"^(-?\d+)\.0$", r"\1", clean(str(value)))


def near_misses(names: Collection[str]) -> dict[str, list[str]]:
    """Distinct names that may be one name typed twice, under what they differ in."""
    found = {}
    for difference, key in _SLIPS.items():
        spellings = Counter(map(key, names))
        if alike := sorted(name for name in names if spellings[key(name)] > 1):
            found[difference] = alike
    return found


def identity(label: str) -> str:
    """Programs spell truth values differently: TRUE, True, true."""
    folded = label.casefold()
    return folded if folded in ("true", "false") else label


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted as people sort: numbers by value, and site2 before site10."""

    def key(name: str) -> tuple:
        if is_plain_number(name):
            return 0, float(name), name
        parts = re.split(r"([0-9]+)", name.casefold())
        return 1, [float(part) if i % 2 else part for i, part in enumerate(parts)], name

    return sorted(names, key=key)


def is_plain_number(text: str) -> bool:
    return _PLAIN_NUMBER.fullmatch(text) is not None
