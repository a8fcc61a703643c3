"""ARFF, the format of Weka and OpenML.

SciPy reads it once the text is made plain: SciPy takes only ASCII, guesses the quoting from the
first row, has no string columns, and drops a row's surplus cells without a word.
"""

from __future__ import annotations

import io
import re
import unicodedata
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
from scipy.io import arff

from dlearn.data.limits import check_size
from dlearn.data.tables.cells import Categories, Cells
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.names import clean
from dlearn.files.output import shorten

# A quoted cell, a comment, or a character that SciPy cannot take.
_AWKWARD = re.compile(r"""(?<![^\s,{])(['"])((?:\\.|(?!\1)[^\\\n])*)\1|%.*|['"~]|[^\x00-\x7f]""")
_ATTRIBUTE = re.compile(r"(?i)@attribute\s+([^\s{]+)\s*(.*)")


def read_arff(path: Path, content: bytes, options: Options) -> Table:
    text = unicodedata.normalize("NFC", content.decode()).replace("\xa0", " ")
    text = _AWKWARD.sub(_escape, text)
    lines = [re.sub(r"\s*([,{}])\s*", r"\1", line.strip()) for line in text.split("\n")]
    start = next((n for n, line in enumerate(lines, start=1) if line.lower() == "@data"), None)
    declared = {n: _ATTRIBUTE.match(line) for n, line in enumerate(lines[:start])}
    attributes = {n: found for n, found in declared.items() if found}
    if start is None or not attributes:
        raise InputError(f"{path} is ARFF, but needs @attribute lines and then a line @data")
    rows = [n for n in range(start, len(lines)) if lines[n]]
    check_size(path, len(rows), len(attributes) - 1)

    plain = [""] * len(lines)  # what SciPy gets, with every line in its place
    plain[start - 1] = "@data"
    strings: dict[int, list[str]] = {}
    for column, (n, found) in enumerate(attributes.items()):
        kind = found[2]
        if kind.lower() == "relational":
            raise InputError(f"{path}, row {n + 1} declares a table in each cell: flatten it")
        if kind.lower().startswith(("string", "date")):
            strings[column], kind = [], "numeric"
        plain[n] = f"@attribute x{column} {kind}"
    for n in rows:
        cells = _split(path, n + 1, lines[n], len(attributes))
        for column, words in strings.items():
            words.append(cells[column])
            cells[column] = "?"
        plain[n] = ",".join(cells)

    records = _load(path, "\n".join(plain) + "\n")
    columns: list[Cells] = []
    for column in range(len(attributes)):
        values = records[f"x{column}"]
        if column in strings:
            columns.append(Cells(_unescape_all(np.array(strings[column], dtype=object))))
        elif values.dtype.kind == "S":
            columns.append(Categories(_unescape_all(values.astype(str))))
        else:
            columns.append(Cells(values))
    names = [clean(_unescape(found[1])) for found in attributes.values()]
    return Table(path, names, columns, np.array(rows) + 1, options.decimal or ".")


def _split(path: Path, row: int, line: str, width: int) -> list[str]:
    if line.startswith("{"):
        raise InputError(f"{path} is sparse ARFF: save it as LIBSVM, or as ARFF with full rows")
    cells = line.split(",") if "," in line else line.split()
    if len(cells) == width + 1 and not cells[-1]:
        cells.pop()
    if len(cells) != width:
        raise InputError(f"{path}, row {row} has {len(cells)} cells for {width} attributes")
    return [cell or "?" for cell in cells]


def _load(path: Path, text: str) -> np.ndarray:
    stream = io.StringIO(text)
    try:
        return arff.loadarff(stream)[0]
    except (arff.ArffError, ValueError) as error:
        cause = shorten(_unescape(str(error)), 200)
        if isinstance(error, arff.ArffError):
            raise InputError(f"{path} has a faulty @attribute line ({cause}): correct it") from None
        row = text.count("\n", 0, stream.tell())
        raise InputError(
            f"{path}, row {row} does not fit the @attribute lines ({cause}): correct it, or "
            "write ? for a missing value"
        ) from None


def _escape(match: re.Match[str]) -> str:
    """Percent-encoding, but with a tilde, since % starts a comment."""
    if match[0].startswith("%"):
        return ""
    text = match[0] if match[1] is None else re.sub(r"\\(['\"\\%])", r"\1", match[2])
    return quote(text or " ", safe="?+").replace("~", "%7E").replace("%", "~")


def _unescape(text: str) -> str:
    return unquote(text.replace("~", "%"))


def _unescape_all(values: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(values)
    return np.array([_unescape(text) for text in distinct], dtype=object)[codes]
