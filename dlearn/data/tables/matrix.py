"""From encoded columns to the matrix of features, dense or sparse."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from dlearn.data.chunks import Matrix, row_chunks
from dlearn.data.limits import MAX_FEATURES, check_size, check_sparse_size
from dlearn.data.preprocessing import Column
from dlearn.data.tables.block import Block
from dlearn.data.tables.encode import Values

# With fewer values than this, or a larger share of nonzeros, dense products are about as fast.
MIN_SPARSE_VALUES = 100_000
MAX_DENSITY = 0.2

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, features and values


class Encoder:
    """Numbers as they are and categories one-hot, with NaN in the features of a bad cell."""

    def __init__(self, parts: Sequence[Values | Block], columns: Sequence[Column]) -> None:
        self._blocks = [part for part in parts if isinstance(part, Block)]
        self._values = [part for part in parts if isinstance(part, Values)]
        self._categories = {c.name: c.categories for c in columns if c.categories is not None}
        self._starts: dict[str, int] = {}
        self._rows, self._width = parts[0].data.shape[0], 0
        for column in columns:
            self._starts[column.name] = self._width
            self._width += 1 if column.categories is None else len(column.categories)

    def suits_sparse(self, rows: int, nonzeros: int) -> bool:
        """Whether sparse rows pay, given the counts of all ranks."""
        if not self._blocks and not self._categories:
            return False
        values = rows * self._width
        if self._width > MAX_FEATURES:
            return True
        return values >= MIN_SPARSE_VALUES and nonzeros <= MAX_DENSITY * values

    def build(self, as_sparse: bool, source: object, remedy: str) -> Matrix:
        if as_sparse:
            check_sparse_size(source, self.count_nonzeros(), self._width, remedy)
            return self._sparse()
        check_size(source, self._rows, self._width, remedy)
        return self._dense()

    def count_nonzeros(self) -> int:
        count = sum(block.data.nnz for block in self._blocks)
        for values in self._values:
            categories = self._categories.get(values.name)
            if categories is None:
                count += np.count_nonzero(values.data)
            else:
                unknown = np.count_nonzero(values.positions(categories) < 0)
                count += self._rows - unknown + unknown * len(categories)
        return int(count)

    def _dense(self) -> np.ndarray:
        features = np.zeros((self._rows, self._width))
        for block in self._blocks:
            places = self._places(block)
            for part in row_chunks(features):
                features[part, places] = block.data[part].toarray()
        for values in self._values:
            start, categories = self._starts[values.name], self._categories.get(values.name)
            if categories is None:
                features[:, start] = values.data
            elif categories:
                one_hot = features[:, start : start + len(categories)]
                positions = values.positions(categories)
                one_hot[np.arange(self._rows), positions] = 1
                one_hot[positions < 0] = np.nan
        return features

    def _sparse(self) -> sparse.csr_array:
        rows, places, numbers = zip(*self._entries(), strict=True)
        indices = tuple(np.concatenate(parts, dtype=np.int32) for parts in (rows, places))
        return sparse.csr_array((np.concatenate(numbers), indices), (self._rows, self._width))

    def _entries(self) -> Iterator[Entries]:
        for block in self._blocks:
            cells = block.data.tocoo(copy=False)
            yield cells.row, self._places(block)[cells.col], cells.data
        for values in self._values:
            start, categories = self._starts[values.name], self._categories.get(values.name)
            if categories is None:
                # A -0.0 is kept, since the fingerprint tells it from 0.0.
                rows = np.flatnonzero((values.data != 0) | np.signbit(values.data))
                yield rows, np.full(len(rows), start), values.data[rows]
                continue
            positions = values.positions(categories)
            rows = np.flatnonzero(positions >= 0)
            yield rows, start + positions[rows], np.ones(len(rows))
            rows = np.flatnonzero(positions < 0)
            places = np.tile(start + np.arange(len(categories)), len(rows))
            yield rows.repeat(len(categories)), places, np.full(len(places), np.nan)

    def _places(self, block: Block) -> np.ndarray:
        return np.array([self._starts[name] for name in block.names], dtype=np.int32)
