"""Checks the framing of a MATLAB file, since SciPy trusts it and crashes the process if it lies.

After a header, the file is a list of elements, each with a type and a length. A matrix is such a
list again: its flags, its dimensions, its name, and then its values or the matrices inside it.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator

from dlearn.files.unpack import MAX_FILE_BYTES

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and characters
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15  # classes of matrix
_COMPLEX = 0x800


def check_framing(content: bytes) -> None:
    """Raise a ValueError unless every part is there that the file's headers announce."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if 0 in content[:4]:  # version 4, which SciPy reads in plain Python
        return
    if order is None:
        raise ValueError("its header is damaged")
    room = MAX_FILE_BYTES
    for kind, data in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, room + 1)
            room -= len(unpacked)
            if room < 0:
                raise ValueError(f"it unpacks to more than {MAX_FILE_BYTES / 2**30:g} GiB")
            kind, data = next(_elements(memoryview(unpacked), order))
        _check_matrix(kind, data, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, length = struct.unpack_from(f"{order}II", data)
        start, size = 8, 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        if kind >> 16:  # a small element, with its length beside its type
            kind, length, start, size = kind & 0xFFFF, kind >> 16, 4, 8
        if start + length > min(size, len(data)):
            raise ValueError("it is cut short")
        yield kind, data[start : start + length]
        data = data[size:]


def _check_matrix(kind: int, data: memoryview, order: str) -> None:
    if kind != _MATRIX or len(data) % 8:
        raise ValueError("a variable is damaged")
    if len(data) == 0:
        return
    parts = list(_elements(data, order))
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    matrix_class = flags & 0xFF
    if matrix_class == _OBJECT or matrix_class > _LAST_NUMERIC:
        raise ValueError("it holds an object, such as a table: use writetable, or plain matrices")
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    entries = math.prod(shape)
    plain, inner = 4 + bool(flags & _COMPLEX), 0  # how many parts of each sort must follow
    if matrix_class == _SPARSE:
        plain += 2
    elif matrix_class == _CELL:
        plain, inner = 3, entries
    elif matrix_class == _STRUCT:
        (name_length,) = struct.unpack(f"{order}i", parts[3][1])
        plain, inner = 5, entries * (len(parts[4][1]) // name_length)
    # An entry of a dense matrix takes a byte at least, though a blank string may be left out.
    claims_more = matrix_class != _SPARSE and entries > len(data) + 1000
    whole = len(parts) == plain + inner and all(kind in _PLAIN for kind, _ in parts[:plain])
    if len(shape) < 2 or min(shape) < 0 or claims_more or not whole:
        raise ValueError("a variable is not as large as it claims, or is damaged")
    for part in parts[plain:]:
        _check_matrix(*part, order)
