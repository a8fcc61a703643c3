"""Tables in NumPy, MATLAB and Matrix Market files: a matrix of features, and arrays beside it."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from dlearn.data.limits import check_size, check_sparse_size
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.arrays import Array, list_arrays
from dlearn.files.formats import File
from dlearn.files.names import clean, name_key
from dlearn.files.output import listing

log = logging.getLogger(__name__)

FEATURES = ("x", "features", "data", "fea")
TARGETS = ("y", "target", "targets", "label", "labels", "gnd")
MAX_EMPTY_ROWS = 1_000_000  # that a sparse matrix may claim, at no cost to its file


def read_arrays(file: File, options: Options) -> Table:
    path, arrays = file.path, list_arrays(file)
    features = arrays.pop(_features_name(path, arrays))
    target = _first_named(arrays, TARGETS)
    wanted = set(map(name_key, options.expected))
    beside = {n: arrays.pop(n) for n in list(arrays) if n == target or name_key(n) in wanted}

    count, width = features.shape[0], math.prod(features.shape[1:])
    lengths = {math.prod(array.shape) for array in beside.values()}
    transposed = len(features.shape) == 2 and count != width and lengths == {width}
    if transposed:
        log.warning(
            f"{path}: {listing(beside)} has {width:,} values, so each column of the {count:,} by "
            f"{width:,} matrix is taken for a row of data"
        )
        count, width = width, count
    if not features.is_sparse:
        check_size(path, count, width)
    matrix = features.load().T if transposed else features.load()
    if features.is_sparse and (matrix.ndim != 2 or count > matrix.nnz + MAX_EMPTY_ROWS):
        raise InputError(f"{path} holds no table: {matrix.nnz:,} values in {features.shape}")
    columns = {name: Cells(_column(path, name, array, count)) for name, array in beside.items()}
    rows = np.arange(1, count + 1)
    if features.is_sparse:
        _note_unused(path, arrays)
        table = Table(path, list(columns), list(columns.values()), rows, target=target)
        return replace(table, matrix=_from_one(path, matrix), numbered=range(1, width + 1))

    names = [f"x{index + 1}" for index in range(width)]
    if "feature_names" in arrays and _is_vector(arrays["feature_names"], width):
        given = _column(path, "feature_names", arrays.pop("feature_names"), width)
        names = [clean(name) for name in given.astype(str)]
    _note_unused(path, arrays)
    matrix = _plain(path, "the matrix", matrix.astype(np.uint8) if matrix.dtype == bool else matrix)
    cells = [*map(Cells, matrix.reshape(count, width).T), *columns.values()]
    return Table(path, [*names, *columns], cells, rows, options.decimal, target)


def _from_one(path: Path, matrix: sparse.coo_array) -> sparse.csr_array:
    """With an empty column in front, since the features are x1, x2, ..."""
    count, width = matrix.shape
    check_sparse_size(path, matrix.nnz, width, "keep fewer features or rows")
    values = _plain(path, "the matrix", matrix.data).astype(np.float64)
    return sparse.csr_array((values, (matrix.row, matrix.col + 1)), (count, width + 1))


def _note_unused(path: Path, arrays: dict[str, Array]) -> None:
    if arrays:
        log.warning(f"{path}: the arrays {listing(arrays)} are not used")


def _features_name(path: Path, arrays: dict[str, Array]) -> str:
    names = [name for name in arrays if _last_part(name) in FEATURES]
    names = names or [name for name in arrays if math.prod(arrays[name].shape[1:]) > 1]
    if len(names) != 1 or not arrays[names[0]].shape:
        raise InputError(f"{path} holds {listing(arrays)}: name the array of features X")
    return names[0]


def _first_named(arrays: dict[str, Array], names: tuple[str, ...]) -> str | None:
    return next((name for name in arrays if _last_part(name) in names), None)


def _last_part(name: str) -> str:
    """A field of a MATLAB struct is listed as struct.field."""
    return name_key(name.rpartition(".")[2])


def _is_vector(array: Array, length: int) -> bool:
    return array.shape in [(length,), (length, 1), (1, length)]


def _column(path: Path, name: str, array: Array, count: int) -> np.ndarray:
    if not _is_vector(array, count):
        raise InputError(f"{path}: {name!r} must hold one value for each of {count} rows")
    values = array.load().toarray() if array.is_sparse else array.load()
    return _plain(path, repr(name), values.ravel())


def _plain(path: Path, name: str, values: np.ndarray) -> np.ndarray:
    """Numbers or text, in this machine's byte order, which pandas needs."""
    if values.dtype.kind in "OVc":
        raise InputError(f"{path}: {name} holds neither real numbers nor text")
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "backslashreplace")
    if values.dtype.kind in "Mm":
        return values.astype(str)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
