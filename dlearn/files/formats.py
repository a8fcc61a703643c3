"""Tells a file's format from its content, before any reader sees it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from dlearn.errors import InputError
from dlearn.files.decode import to_utf8
from dlearn.files.output import listing
from dlearn.files.unpack import read_bytes, reading, tar_members, zip_members


class Format(Enum):
    """The values are for messages."""

    TEXT = "text"
    ARFF = "an ARFF table"
    JSON = "JSON"
    XML = "XML or HTML"
    MATRIX_MARKET = "a Matrix Market file"
    MAT = "a MATLAB file"
    NPY = "a NumPy array"
    NPZ = "an npz archive"
    PARQUET = "Parquet"
    WORKBOOK = "a workbook"
    OLD_WORKBOOK = "an xls workbook"
    STATA = "a Stata file"
    SAS = "a SAS file"
    SPSS = "an SPSS file"


@dataclass(frozen=True)
class File:
    path: Path
    format: Format
    content: bytes  # unpacked; UTF-8 with Unix line endings if the format is textual


_BINARY = {
    rb"\x93NUMPY": Format.NPY,
    rb"PAR1": Format.PARQUET,
    rb"\xd0\xcf\x11\xe0": Format.OLD_WORKBOOK,
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00": Format.STATA,
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": Format.SAS,
    rb"\$FL[23]@": Format.SPSS,
    rb"(?s).{124}(\x00\x01IM|\x01\x00MI)": Format.MAT,
}
_TEXTUAL = {
    rb"(?i)\s*%+ ?MatrixMarket\b": Format.MATRIX_MARKET,
    rb"(?i)(\s*+%.*+)*+\s*@(relation|attribute)\s": Format.ARFF,
    rb"(\s*+(//|```).*+)*+\s*(\{\s*[\"}]|\[\s*[\[{])": Format.JSON,
    rb"(?i)\s*<(\?xml|!doctype|!--|html|graphml|gexf)": Format.XML,
}
_UNREAD = {
    rb"(?s)MATLAB.{118}\x00\x02IM": "a MATLAB 7.3 file: save it again with save(..., '-v7')",
    rb"\x89HDF\r\n": "an HDF5 file: save its arrays with numpy.savez",
    rb"\x80[\x02-\x05]": (
        "neither text nor safe to load: it is a pickle, which can run code. Save it as CSV or npz"
    ),
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file: save it with write.csv",
    rb"ARROW1|FEA1\x00": "a Feather file: save it as Parquet or CSV",
    rb"SQLite format 3\x00": "an SQLite database: export the table as CSV",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file: export it with the XPORT engine, or as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x1f\x9d": "a 7z, rar, zstd or .Z archive: unpack it",
}


def open_file(
    path: Path,
    encoding: str | None = None,
    *,
    expected: Sequence[str] = (),
    remedy: str = "save it as UTF-8",
) -> File:
    """Unpack, recognise and decode a file. The other arguments are those of `to_utf8`."""
    content = read_bytes(path)
    format = _archive_format(path, content) or _binary_format(path, content)
    if format is None:
        content = to_utf8(path, content, encoding, expected=expected, remedy=remedy)
        found = (format for mark, format in _TEXTUAL.items() if re.match(mark, content))
        format = next(found, Format.TEXT)
    return File(path, format, content)


def _archive_format(path: Path, content: bytes) -> Format | None:
    with reading(path, "an archive"):
        members = [member.filename for member in zip_members(content)]
        if members and all(member.endswith(".npy") for member in members):
            return Format.NPZ
        members = members or tar_members(content)
    if not members:
        return None
    if "xl/workbook.xml" in members:
        return Format.WORKBOOK
    if "content.xml" in members:
        raise InputError(f"{path} is an OpenDocument file: save it as xlsx or CSV")
    if any(member.endswith("/data.pkl") for member in members):
        raise InputError(f"{path} is from torch.save: save its tensors with numpy.savez")
    raise InputError(
        f"{path} is an archive of {listing(members, 4)}: unpack it, and give the file with the data"
    )


def _binary_format(path: Path, content: bytes) -> Format | None:
    for mark, what in _UNREAD.items():
        if re.match(mark, content):
            raise InputError(f"{path} is {what}")
    for mark, format in _BINARY.items():
        if re.match(mark, content):
            return format
    # Version 4 has no mark. It starts with a small 32-bit number, unlike text in any encoding.
    if path.suffix.lower() == ".mat" and content[:4].count(0) >= 2 and b"\0\0" in content[:4]:
        return Format.MAT
    return None
