"""Numbers as people write them: 1,234.5 or 1.234,5, with a currency or a percent sign."""

import math
import re
from collections.abc import Iterable

from dlearn.files.names import is_plain_number

CURRENCY = re.compile(r"[$€£¥₹₩₽₺]")


def _grammar(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{separators}])(?:\d{{2,3}}(?P=by))*\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    digits = rf"{plain}|{grouped}(?:[{mark}]\d*)?"  # With an exponent, 2.400E+02 is not grouped.
    return re.compile(rf"(?P<sign>[+-]?) ?(?P<digits>{digits}) ?(?P<percent>%?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ", '’"), ",": _grammar(",", ". '’")}


def parse(text: str, mark: str) -> float:
    """The number that `text` is with this decimal mark, or NaN."""
    if mark == "." and is_plain_number(text):
        return float(text)
    text = CURRENCY.sub("", text, count=1).strip().replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative number
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _GRAMMARS[mark].fullmatch(text)
    if match is None:
        return math.nan
    digits = match["digits"].replace(match["by"] or " ", "").replace(mark, ".")
    return float(match["sign"] + digits) / (100 if match["percent"] else 1)


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return not (math.isnan(parse(text, ".")) and math.isnan(parse(text, ",")))


def vote_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark that more of the texts need; None if they do not tell, as 1,234 does not."""
    lead = sum(
        math.isnan(parse(text, ",")) - math.isnan(parse(text, "."))
        for text in texts
        if "." in text or "," in text
    )
    return None if lead == 0 else "." if lead > 0 else ","
