"""Many columns of sparse tables, handled as one so that the work follows the nonzeros."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlearn.data.tables.table import Table


@dataclass
class Block:
    """Numbered columns through all tables, with NaN for bad cells."""

    names: list[str]
    data: sparse.csr_array

    @classmethod
    def of(cls, tables: Sequence[Table], names: list[str]) -> Block:
        numbers = np.array([int(name[1:]) for name in names])
        width = max(int(numbers.max()) + 1, *(table.numbered.stop for table in tables))
        parts = [_widened(table.matrix, width) for table in tables]
        whole = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        data = sparse.csr_array(whole[:, numbers])
        data.eliminate_zeros()
        data.data[np.isinf(data.data)] = np.nan
        return cls(names, data)

    @property
    def bad(self) -> np.ndarray:
        """Which rows have a bad cell."""
        cells = np.flatnonzero(np.isnan(self.data.data))
        bad = np.zeros(self.data.shape[0], dtype=bool)
        bad[np.searchsorted(self.data.indptr, cells, side="right") - 1] = True
        return bad

    def count_bad(self) -> dict[str, int]:
        """The number of bad cells in each column that has any."""
        counts = np.bincount(self.data.indices[np.isnan(self.data.data)])
        return {self.names[column]: int(counts[column]) for column in np.flatnonzero(counts)}

    def name_of_bad(self, row: int) -> str:
        """The column of a bad cell in this row."""
        cells = self.data[[row]]
        return self.names[cells.indices[np.isnan(cells.data)].min()]

    def full_columns(self, rows: int) -> Iterator[tuple[str, np.ndarray]]:
        """The start of each column that has at most one zero there, as an id or a date would."""
        start = self.data[:rows]
        counts = np.bincount(start.indices, minlength=len(self.names))
        full = np.flatnonzero(counts >= max(start.shape[0] - 1, 1))
        for column, values in zip(full, start[:, full].toarray().T, strict=True):
            yield self.names[column], values


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))
