"""The named arrays of NumPy, SciPy, MATLAB and Matrix Market files.

Their shapes are known before they are loaded, so that a reader can refuse what is too large.
"""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from dlearn.errors import InputError
from dlearn.files.formats import File, Format
from dlearn.files.matlab import check_framing
from dlearn.files.unpack import MAX_FILE_BYTES, reading

ARRAY_FORMATS = (Format.NPY, Format.NPZ, Format.MAT, Format.MATRIX_MARKET)
SOLE = "X"  # the name of the array in a format that holds one


@dataclass(frozen=True)
class Array:
    file: File
    shape: tuple[int, ...]
    is_sparse: bool
    loader: Callable[[], Any]

    def load(self) -> Any:
        """A NumPy array, or a SciPy sparse array in coordinate form."""
        with reading(self.file.path, self.file.format.value):
            values = self.loader()
            if not self.is_sparse:
                return values
            if values.format in ("csr", "csc", "bsr"):
                values.check_format(full_check=True)  # SciPy's conversions trust the indices
            return sparse.coo_array(values)


def list_arrays(file: File) -> dict[str, Array]:
    """The arrays of a file in one of `ARRAY_FORMATS`, by name."""
    listers = {
        Format.NPY: _list_npy,
        Format.NPZ: _list_npz,
        Format.MAT: _list_mat,
        Format.MATRIX_MARKET: _list_matrix_market,
    }
    with reading(file.path, file.format.value):
        return listers[file.format](file)


def _list_npy(file: File) -> dict[str, Array]:
    shape = _npy_shape(file.path, "its array", io.BytesIO(file.content))
    load = partial(np.load, io.BytesIO(file.content), allow_pickle=False)
    return {SOLE: Array(file, shape, False, load)}


def _list_npz(file: File) -> dict[str, Array]:
    archive = np.load(io.BytesIO(file.content), allow_pickle=False)
    arrays = {}
    for name in archive.files:
        with archive.zip.open(f"{name}.npy") as stream:
            shape = _npy_shape(file.path, repr(name), stream)
        arrays[name] = Array(file, shape, False, partial(archive.get, name))
    if {"format", "shape", "data"} <= set(arrays):  # from scipy.sparse.save_npz
        shape = tuple(map(int, archive["shape"]))
        return {SOLE: Array(file, shape, True, partial(sparse.load_npz, io.BytesIO(file.content)))}
    return arrays


def _npy_shape(path: Path, name: str, stream: IO[bytes]) -> tuple[int, ...]:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.kind in "OVc":
        raise InputError(
            f"{path}: {name} holds Python objects, records or complex numbers, which dlearn "
            "does not load. Save it with .astype(float) or .astype(str)"
        )
    length = math.prod(shape) * max(dtype.itemsize, 1)
    if length > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: {name} claims {length / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_FILE_BYTES / 2**30:g} GiB"
        )
    return shape


def _list_mat(file: File) -> dict[str, Array]:
    def load(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the sparse type's default
            return scipy.io.loadmat(io.BytesIO(file.content), variable_names=[name])[name]

    check_framing(file.content)
    arrays = {}
    for name, shape, kind in scipy.io.whosmat(io.BytesIO(file.content)):
        if name.startswith("__"):
            continue
        if kind == "struct" and shape == (1, 1):  # as SuiteSparse's Problem.A
            record = load(name)
            for field in record.dtype.names or ():
                arrays[f"{name}.{field}"] = _loaded(file, record[field][0, 0])
        elif kind in ("logical", "cell"):  # the listing does not say if these are sparse, or text
            arrays[name] = _loaded(file, load(name))
        else:
            arrays[name] = Array(file, shape, kind == "sparse", partial(load, name))
    return arrays


def _loaded(file: File, values: Any) -> Array:
    if values.dtype == object and all(np.size(cell) <= 1 for cell in values.flat):
        # A cell array of strings or of single numbers.
        cells = ["".join(map(str, np.ravel(cell))) for cell in values.flat]
        values = np.array(cells, dtype=str).reshape(values.shape)
    return Array(file, values.shape, sparse.issparse(values), lambda: values)


def _list_matrix_market(file: File) -> dict[str, Array]:
    # Network Repository writes the banner with one %, and some programs leave empty lines.
    banner, _, rest = file.content.lstrip().partition(b"\n")
    banner = banner.replace("\xa0".encode(), b" ")
    rest = re.sub(rb"(?m)^[ \t]*(%.*)?\n", b"", rest + b"\n")
    content = b" ".join([b"%%MatrixMarket", *banner.lower().partition(b"market")[2].split()])
    content += b"\n" + rest
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    if symmetry != "general" and rows != columns:
        raise InputError(f"{file.path} is called {symmetry}, but is {rows} by {columns}")
    if layout == "array":
        triangle = rows * (rows - 1) // 2 + (0 if "skew" in symmetry else rows)
        entries = rows * columns if symmetry == "general" else triangle
    found = rest.count(b"\n") - 1
    if found != entries:
        raise InputError(f"{file.path} announces {entries:,} entries, but has {found:,}")
    # SciPy stops reading a value at the first odd character, so 0,5 would be 0.
    odd = re.search(rb"[^-+\d\s]" if field == "integer" else rb"[^-+.\deE\s]", rest)
    if odd:
        line = rest.split(b"\n")[rest.count(b"\n", 0, odd.start())].decode()
        raise InputError(f"{file.path}: {line[:60]!r} is not a line of plain {field} entries")

    def load() -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the sparse type's default
            return scipy.io.mmread(io.BytesIO(content))

    return {SOLE: Array(file, (rows, columns), layout == "coordinate", load)}
