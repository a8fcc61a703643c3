"""Users' text on its way out: into a message, or into a CSV file."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterable

from dlearn.files.names import is_plain_number


def shorten(text: str, length: int = 60) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message: quoted, and cut short if there are many."""
    names = list(names)
    shown = ", ".join(repr(shorten(str(name))) for name in names[:most]) or "none"
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def csv_safe(text: str) -> str:
    """Text that a spreadsheet will not run as a formula. Numbers such as -1 stay as they are."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{text}" if risky and not is_plain_number(text) else text


def tolerate_any_text() -> None:
    """Have standard output escape the letters that it cannot encode, as standard error does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
