"""Files that are either whole or absent, and that carry a format version."""

import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import torch

from dlearn import __version__
from dlearn.errors import InputError, is_out_of_memory
from dlearn.files.output import csv_safe

VERSION = 3  # Earlier versions differ only in the settings and the state that they lack.


def write_bytes(path: Path, content: bytes) -> None:
    with _replacing(path) as file:
        file.write(content)


def write_tensors(path: Path, content: Any, previous: Path | None = None) -> None:
    """Straight to the disk, since a copy in memory could be as large as the run itself."""
    with _replacing(path, previous) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # Torch hides a failed write behind its own complaint.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


@contextmanager
def _replacing(path: Path, previous: Path | None = None) -> Iterator[BinaryIO]:
    """Replace `path` in one move. What it held goes to `previous`, if that is given."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if previous and path.exists():
            os.replace(path, previous)
        os.replace(draft, path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise unwritable(path, error) from error


def unwritable(path: Path, error: OSError) -> OSError:
    return OSError(
        f"cannot write {path}: {error.strerror or error}. Earlier checkpoints are unharmed: "
        f"make room on the disk, then continue with resume={path.parent}"
    )


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(
        _finite({"version": VERSION, "dlearn": __version__, **content}), indent=1, allow_nan=False
    )
    write_bytes(path, f"{text}\n".encode())


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Its first column holds names. NaN is an empty cell."""
    names = table.columns[0]
    text = table.assign(**{names: table[names].map(csv_safe)}).to_csv(
        index=False, lineterminator="\n"
    )
    write_bytes(path, text.encode(errors="surrogateescape"))


def read_json(path: Path, *required: str) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path.parent} has no {path.name}: name the folder of a run")
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return check_format(content, path, *required)


def check_format(content: Any, path: Path, *required: str) -> dict[str, Any]:
    if not isinstance(content, dict) or "version" not in content:
        raise InputError(f"{path} was not written by dlearn")
    if content["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {content['version']}, and this dlearn reads up to version "
            f"{VERSION}: upgrade dlearn"
        )
    for key in required:
        if key not in content:
            raise InputError(f"{path} is damaged: it has no {key!r}")
    return content


def read_tensors(path: Path, remedy: str) -> Any:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                intact = archive.testzip() is None  # torch.load does not check these sums
            if intact:
                file.seek(0)
                return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Damage shows as almost any error of zipfile, pickle or torch.
            if is_out_of_memory(error):
                raise
    raise InputError(f"{path} is damaged, or holds more than tensors and plain values. {remedy}")


def _finite(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
