"""Design: a process's rows as one matrix, for when all its agents stand at the same point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.problems.kernel import RowProduct
from dlearn.sparse import SparseRows
from dlearn.tensors import csr_tensor

GRAM_CHUNK = 2**20  # entries that are weighted at once


class Design(ABC):
    """Parameters are [outputs, columns], and scores [1, outputs, rows], as a batch's one group."""

    targets: Tensor
    real: Tensor  # [1, rows], False on padding

    @abstractmethod
    def scores(self, w: Tensor) -> Tensor:
        """A w."""

    @abstractmethod
    def pull(self, slopes: Tensor) -> Tensor:
        """Aᵀ slopes."""

    @abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """Aᵀ diag(weights) A."""

    @abstractmethod
    def moments(self) -> Tensor:
        """[2, columns]: each column's sum, and its sum of squares."""

    @abstractmethod
    def magnitudes(self) -> Tensor:
        """[2, columns]: how many entries are not zero, and the sum of their sizes' logarithms."""

    @abstractmethod
    def centred(self, centre: Tensor) -> Design:
        """With `centre` taken from every row. Its entry for the intercept is zero."""


class DenseDesign(Design):
    def __init__(self, matrix: Tensor, targets: Tensor, real: Tensor, outputs: int) -> None:
        self._matrix, self.targets, self.real, self._outputs = matrix, targets, real, outputs
        self._scores = RowProduct(matrix.T[None], outputs, (1, outputs, -1))
        self._pull = RowProduct(matrix[None], outputs, (outputs, -1))

    def scores(self, w: Tensor) -> Tensor:
        return self._scores(w)

    def pull(self, slopes: Tensor) -> Tensor:
        return self._pull(slopes)

    def gram(self, weights: Tensor) -> Tensor:
        columns = self._matrix.shape[1]
        total, rows = self._matrix.new_zeros(columns, columns), max(GRAM_CHUNK // columns, 1)
        for part, own in zip(self._matrix.split(rows), weights.split(rows), strict=True):
            total.addmm_(part.T, part * own[:, None])
        return total

    def moments(self) -> Tensor:
        squares = torch.linalg.vector_norm(self._matrix, dim=0).square()
        return torch.stack([self._matrix.sum(0), squares])

    def magnitudes(self) -> Tensor:
        total = self._matrix.new_zeros(2, self._matrix.shape[1])
        for part in self._matrix.split(max(GRAM_CHUNK // self._matrix.shape[1], 1)):
            total[0] += part.count_nonzero(0)
            total[1] += part.abs().log_().nan_to_num_(neginf=0).sum(0)
        return total

    def centred(self, centre: Tensor) -> DenseDesign:
        matrix = (self._matrix - centre).mul_(self.real.T)
        return DenseDesign(matrix, self.targets, self.real, self._outputs)


class SparseDesign(Design):
    """With V the stored values and s their shift, A is [V − 1sᵀ, 1]. SciPy takes the products."""

    def __init__(self, rows: SparseRows, targets: Tensor, intercept: bool) -> None:
        self._values, self._shift, self._intercept = rows.values, rows.shift, intercept
        self._features, self._transposed = rows.shape[1], rows.values.T
        self.targets, self.real = targets, targets.new_ones(1, len(rows), dtype=torch.bool)

    def scores(self, w: Tensor) -> Tensor:
        weights, intercepts = np.split(w.cpu().numpy(), [self._features], axis=1)
        scores = self._values @ weights.T
        scores += intercepts.sum(1) - weights @ self._shift
        return self._tensor(scores.T)[None]

    def pull(self, slopes: Tensor) -> Tensor:
        array = slopes[0].cpu().numpy()
        totals = array.sum(1, keepdims=True)
        pulled = (self._transposed @ array.T).T - totals * self._shift
        return self._tensor(np.hstack([pulled, totals]) if self._intercept else pulled)

    def gram(self, weights: Tensor) -> Tensor:
        array, columns, shift = weights.cpu().numpy(), self._by_column, self._shift
        entries = (columns.data * array[columns.indices], columns.indices, columns.indptr)
        square = _dense_product(sparse.csr_array(entries, columns.shape), self._values)
        stored, total = columns @ array, array.sum()
        sums = stored - total * shift
        square -= np.outer(stored, shift) + np.outer(shift, sums)
        if self._intercept:
            square = np.block([[square, sums[:, None]], [sums, total]])
        return self._tensor(square)

    def moments(self) -> Tensor:
        entries, shift, rows = self._values.data, self._shift, self._values.shape[0]
        sums, squares = self._column_sums(entries), self._column_sums(entries**2)
        moments = [sums - rows * shift, squares - shift * (2 * sums - rows * shift)]
        return self._with_intercept(moments, [rows, rows])

    def magnitudes(self) -> Tensor:
        sizes = np.abs(self._values.data)
        sums = [self._column_sums(sizes > 0), self._column_sums(np.log(sizes + (sizes == 0)))]
        return self._with_intercept(sums, [self._values.shape[0], 0])

    def centred(self, centre: Tensor) -> SparseDesign:
        """Outright, since a large shift would cancel the digits of a product."""
        amounts = centre.cpu().numpy()[: self._features]
        outright = np.where(amounts != 0, self._shift + amounts, 0)
        ones = sparse.csr_array(np.ones((self._values.shape[0], 1)))
        values = self._values - ones @ sparse.csr_array(outright[None])
        rows = SparseRows(values, np.where(amounts != 0, 0, self._shift))
        return SparseDesign(rows, self.targets, self._intercept)

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        return self._transposed.tocsr()

    def _column_sums(self, entries: np.ndarray) -> np.ndarray:
        values = self._values
        matrix = sparse.csr_array((entries, values.indices, values.indptr), values.shape)
        return matrix.T @ np.ones(values.shape[0])

    def _with_intercept(self, sums: list[np.ndarray], its_own: list[int]) -> Tensor:
        return self._tensor(np.c_[sums, its_own] if self._intercept else np.array(sums))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.targets.device)


def _dense_product(left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
    """MKL writes straight into a dense result, in half of SciPy's time."""
    if not (torch.backends.mkl.is_available() and left.nnz):
        return (left @ right).toarray()
    result = torch.zeros(left.shape[0], right.shape[1], dtype=torch.float64, device="cpu")
    return torch.addmm(result, csr_tensor(left, result), csr_tensor(right, result)).numpy()
