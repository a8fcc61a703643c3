"""A run's folder: finding an earlier one, and claiming one that no other run owns."""

import itertools
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dlearn.errors import InputError
from dlearn.experiment.folder import storage
from dlearn.experiment.settings.config import Config, completed

CONFIG = "config.json"
SUMMARY = "summary.json"
METRICS = "metrics.csv"
COEFFICIENTS, FOREST, SITES = "coefficients.csv", "coefficients.png", "sites.csv"


def read_config(folder: Path) -> Config:
    config = storage.read_json(folder / CONFIG, "config")["config"]
    if not isinstance(config, dict):
        raise InputError(f"{folder / CONFIG} is damaged: it holds no settings")
    return completed(config)


def status(folder: Path) -> str | None:
    """How the run in `folder` last ended; None if there is no run."""
    if (folder / SUMMARY).exists():
        return storage.read_json(folder / SUMMARY, "status")["status"]
    return "interrupted" if (folder / CONFIG).exists() else None


def find_restarted(target: Path, by_default: bool, launch: str, config: Config) -> Path | None:
    """The folder that this job was filling before `torchrun` restarted it."""
    for folder in sorted(target.iterdir(), reverse=True) if by_default else [target]:
        with suppress(InputError, OSError):
            stored: dict[str, Any] = storage.read_json(folder / CONFIG, "config")
            same = config["resume"] or completed(stored["config"]) == config
            if stored.get("launch") == launch and same:
                return folder.resolve()
    return None


def check_free(folder: Path) -> None:
    for name in (CONFIG, SUMMARY, METRICS, "model.pt", "checkpoint.pt"):
        if (folder / name).exists():
            raise InputError(
                f"{folder} already holds a run. Choose another hydra.run.dir, or continue that "
                f"run with resume={folder}"
            )


def new_folder(parent: Path) -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for count in itertools.count(1):
        folder = parent / (stamp if count == 1 else f"{stamp}_{count}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


@contextmanager
def claimed(folder: Path, earlier: Path | None) -> Iterator[None]:
    """Hold `folder` against other processes. It is empty, or continues the run in `earlier`."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"another process is writing to {folder}: wait for it to end") from None
    try:
        if folder != earlier:
            check_free(folder)
            for events in earlier.glob("events.out.tfevents.*") if earlier else []:
                shutil.copy(events, folder)
        yield
    finally:
        lock.release()
