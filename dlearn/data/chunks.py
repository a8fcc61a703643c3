"""Going through a large matrix a few rows at a time."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array

CHUNK_VALUES = 1 << 18


def row_chunks(features: Matrix, count: int | None = None) -> Iterator[slice]:
    """Slices of `count` rows (by default all), each small enough to copy freely when dense."""
    step = max(1, CHUNK_VALUES // math.prod(features.shape[1:]))
    for start in range(0, features.shape[0] if count is None else count, step):
        yield slice(start, start + step)
