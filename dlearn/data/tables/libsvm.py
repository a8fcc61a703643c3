"""LIBSVM files: a label, then index:value pairs, on each line."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from dlearn.data.limits import MAX_SPARSE_FEATURES
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.output import shorten

TARGET = "label"


def is_libsvm(content: bytes) -> bool:
    lines = (line.partition(b"#")[0].split() for line in content[: 1 << 16].split(b"\n"))
    first = next((words for words in lines if len(words) > 1), None)
    if first is None or re.fullmatch(rb"[-+.,\deE]+", first[0]) is None:
        return False
    return re.fullmatch(rb"(\d+|qid):[-+.\w]+", first[1]) is not None


def read_libsvm(path: Path, content: bytes) -> Table:
    from sklearn.datasets import load_svmlight_file

    lines = enumerate(io.BytesIO(content), start=1)
    rows = np.array([number for number, line in lines if line.partition(b"#")[0].strip()])
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise _first_fault(path, content) or InputError(f"{path}: {error}") from None
    if matrix.shape[1] > MAX_SPARSE_FEATURES + 1:
        raise _first_fault(path, content) or InputError(f"{path} has too many features")
    # Features keep the file's indices as names, so files that count from 0 and from 1 both work.
    first = 0 if (matrix.indices == 0).any() else 1
    return Table(
        path,
        [TARGET],
        [Cells(labels)],
        rows,
        target=TARGET,
        matrix=sparse.csr_array(matrix),
        numbered=range(first, matrix.shape[1]),
        open_ended=True,
    )


def _first_fault(path: Path, content: bytes) -> InputError | None:
    """Find the line that scikit-learn refused, which its message does not name."""
    for number, line in enumerate(io.BytesIO(content), start=1):
        previous = -1.0
        for position, word in enumerate(line.decode().partition("#")[0].split()):
            if word.startswith("qid:"):
                continue
            place = f"{path}, row {number}: {shorten(word)!r}"
            index, _, value = word.rpartition(":")
            if not _is_float(value) or not (index.isdecimal() if position else index == ""):
                return InputError(f"{place} is not {'index:value' if position else 'one number'}")
            if position and float(index) > MAX_SPARSE_FEATURES:
                return InputError(
                    f"{place} has an index past the limit of {MAX_SPARSE_FEATURES:,} features: "
                    "number the features from 1, without gaps"
                )
            if position and float(index) <= previous:
                return InputError(f"{place} is out of order: indices must rise along a line")
            previous = float(index or -1)
    return None


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
