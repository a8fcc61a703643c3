"""A file's bytes, unpacked and within the limit on their size."""

from __future__ import annotations

import bz2
import gzip
import importlib
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from dlearn.errors import InputError
from dlearn.files.names import clean
from dlearn.files.output import shorten

MAX_FILE_BYTES = 4 << 30  # after unpacking
_TRUSTED_BYTES = 128 << 20  # an archive that unpacks to more is measured before it is kept
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, whatever it raises, as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = shorten(clean(str(error)) or type(error).__name__, 200)
        raise InputError(f"{path} cannot be read as {kind} ({cause}): save it again") from error


def import_extra(path: Path, module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f'reading {path} needs the {extra} extra: run pip install ".[{extra}]" in the '
            f"checkout, or pip install {library}"
        ) from None


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    try:
        _check_length(path, path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        return _unpack(path, content)
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as e:
        raise InputError(f"{path} cannot be unpacked ({e}): copy or save it again") from e


def zip_members(content: bytes) -> list[zipfile.ZipInfo]:
    """The files in a zip archive; none if `content` is something else."""
    if not content.startswith(b"PK\x03\x04"):
        return []
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    return [m for m in members if not m.is_dir() and not m.filename.startswith("__MACOSX")]


def tar_members(content: bytes) -> list[str]:
    """The names of the files in a tar archive; none if `content` is something else."""
    if content[257:263] not in (b"ustar\0", b"ustar ") or b"\0" not in content[:257]:
        return []
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        return [member.name for member in archive if member.isfile()]


def _check_length(path: Path, length: int) -> None:
    if length > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_FILE_BYTES / 2**30:g} GiB: "
            "split it into one file per agent"
        )


def _unpack(path: Path, content: bytes) -> bytes:
    if members := zip_members(content):
        _check_length(path, sum(member.file_size for member in members))
        if len(members) == 1 and not members[0].filename.endswith(".npy"):
            return zipfile.ZipFile(io.BytesIO(content)).read(members[0])
    for magic, opener in _UNPACKERS.items():
        if re.match(magic, content):
            with opener(io.BytesIO(content)) as stream:
                start = stream.read(_TRUSTED_BYTES)
                if len(start) < _TRUSTED_BYTES:
                    return start
                _check_length(path, stream.seek(MAX_FILE_BYTES + 1))
                stream.seek(0)
                return stream.read()
    return content
