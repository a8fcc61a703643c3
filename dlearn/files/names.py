"""Cleans, compares and sorts the names that people type."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

# Full-width digits become plain ones, and invisible marks go.
_PLAIN = str.maketrans("０１２３４５６７８９．－", "0123456789.-", "\ufeff\u200b\u200e\u200f\u2060")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def clean(text: str) -> str:
    """Text without stray or invisible spacing, with accents in one Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def name_key(name: object) -> str:
    """What two spellings of a column's name have in common."""
    return clean(str(name)).casefold()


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
