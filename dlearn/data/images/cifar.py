"""CIFAR's batches are pickles. This reads them without letting them call anything."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from dlearn.files.unpack import read_bytes, reading


class _Record:
    """Stands in for each NumPy callable that a batch names, and only keeps what it is given."""

    arguments: tuple = ()
    state: tuple = ()

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: tuple) -> None:
        self.state = state


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if module.partition(".")[0] == "numpy" or (module, name) == ("_codecs", "encode"):
            return _Record
        raise pickle.UnpicklingError(f"it would call {module}.{name}")


def read_batch(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with reading(path, "a CIFAR batch"):
        batch = _InertUnpickler(io.BytesIO(read_bytes(path)), encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: batch[key] for key in batch}
        labels = np.array(batch["labels"], dtype=np.int64)
        pixels = np.frombuffer(_raw_bytes(batch["data"]), dtype=np.uint8)
        return pixels.reshape(len(labels), 3, 32, 32), labels


def _raw_bytes(value: Any) -> bytes:
    """An array's memory, wherever the pickle's protocol put it."""
    if isinstance(value, _Record):
        return _raw_bytes(value.state[-1] if value.state else value.arguments[0])
    return value.encode("latin1") if isinstance(value, str) else bytes(memoryview(value))
