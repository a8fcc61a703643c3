"""One file for the whole job, with a row per agent, so any number of ranks can resume from it."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dlearn.engine.stored_state import Rows, cut, joined
from dlearn.errors import InputError
from dlearn.experiment.folder import storage
from dlearn.experiment.folder.location import SUMMARY
from dlearn.tensors import from_bytes, to_bytes
from dlearn.transport import Transport

log = logging.getLogger(__name__)

LATEST, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"


def save(folder: Path, rows: Rows, shared: dict[str, Any], transport: Transport) -> None:
    """Rank 0 writes once it has every rank's rows, so a checkpoint is never partial."""
    if transport.size > 1:
        parts = [from_bytes(part) for part in transport.collect(_packed(rows, slice(None)))]
        rows = joined(parts) if parts else {}
    with transport.together():
        if transport.rank == 0:
            content = {"version": storage.VERSION, "rows": rows, "shared": shared}
            storage.write_tensors(folder / LATEST, content, previous=folder / PREVIOUS)


def load(
    folder: Path, fit: Callable[[dict[str, Any]], dict[str, Any]], held: range, transport: Transport
) -> tuple[Rows, dict[str, Any]] | None:
    """This rank's rows and the shared state; None if the run ended before its first checkpoint.

    On rank 0, `fit` makes the content fit this run, or refuses it.
    """
    with transport.together():
        content = _read(folder) if transport.rank == 0 else None
        content = content and fit(content)
    if not transport.gather(content is not None)[0]:
        return None
    if content and transport.size == 1:
        return content["rows"], content["shared"]
    blocks = transport.gather([held.start, held.stop])
    rows = [_packed(content["rows"], slice(*block)) for block in blocks] if content else []
    shared = [to_bytes(content["shared"])] * transport.size if content else []
    return from_bytes(transport.deal(rows)), from_bytes(transport.deal(shared))


def _packed(rows: Rows, block: slice) -> bytes:
    return to_bytes(cut(rows, block))


def _read(folder: Path) -> dict[str, Any] | None:
    paths = [folder / name for name in (LATEST, PREVIOUS) if (folder / name).exists()]
    if not paths:
        if (folder / SUMMARY).exists():
            raise InputError(f"{folder} has results but no checkpoint: start a new run")
        log.warning("%s has no checkpoint yet, so its run starts again from step 0.", folder)
        return None
    remedy = f"Delete it to resume from {PREVIOUS}." if len(paths) == 2 else "Start a new run."
    content = storage.read_tensors(paths[0], remedy)
    return storage.check_format(content, paths[0], "rows", "shared")
