"""The extreme eigenvalues of a mixing matrix, without a dense copy of a large one."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

DENSE_LIMIT = 400


class Spectrum(NamedTuple):
    """The interval that holds the eigenvalues of W other than its 1."""

    lowest: float
    highest: float

    @property
    def delta(self) -> float:
        return max(abs(self.lowest), abs(self.highest))


def symmetric_spectrum(matrix: sparse.csr_array) -> Spectrum:
    """Delta is exact. On a large graph `lowest` may be a close lower bound."""
    n = matrix.shape[0]
    if n == 1:
        return Spectrum(0.0, 0.0)
    if n <= DENSE_LIMIT:
        values = np.linalg.eigvalsh(matrix.toarray())
        return Spectrum(float(values[0]), float(values[-2]))
    highest = _second_largest(matrix)
    # Low eigenvalues cluster, so an exact one is slow, and it matters only when it sets delta.
    rough = linalg.eigsh(matrix, 1, which="SA", tol=1e-3, v0=_start(n))[0][0]
    lowest = max(rough - 5e-3, 2 * matrix.diagonal().min() - 1)
    if -lowest > highest:
        lowest = -_largest(-matrix, 1)[0]
    return Spectrum(float(lowest), highest)


def directed_spectrum(matrix: sparse.csr_array, doubly_stochastic: bool) -> Spectrum:
    """[-delta, delta], in the norm weighted by the Perron vector, in which W contracts."""
    if not doubly_stochastic:
        root = np.sqrt(_perron_vector(matrix))
        matrix = sparse.diags_array(1 / root) @ matrix @ sparse.diags_array(root)
    # The eigenvalues of this symmetric matrix are the singular values of W, and their negatives.
    delta = _second_largest(sparse.block_array([[None, matrix], [matrix.T, None]], format="csr"))
    return Spectrum(-delta, delta)


def _second_largest(matrix: sparse.csr_array) -> float:
    if matrix.shape[0] <= DENSE_LIMIT:
        return float(np.linalg.eigvalsh(matrix.toarray())[-2])
    return float(_largest(matrix, 2)[0])


def _largest(matrix: sparse.csr_array, count: int) -> np.ndarray:
    """The largest eigenvalues, rising, of a symmetric matrix that has none above 1.

    Lanczos is quick on well-connected graphs, and a factorisation is cheap on the others.
    """
    options = {"k": count, "v0": _start(matrix.shape[0]), "return_eigenvectors": False}
    if not _is_thin(matrix):
        with suppress(linalg.ArpackNoConvergence):
            return np.sort(linalg.eigsh(matrix, which="LA", tol=1e-8, maxiter=300, **options))
    shift = 1 + 1e-11
    shifted = sparse.csc_array(matrix - shift * sparse.eye_array(matrix.shape[0]))
    factors = linalg.splu(shifted, diag_pivot_thresh=0, options={"SymmetricMode": True})
    inverse = linalg.LinearOperator(matrix.shape, factors.solve, dtype=np.float64)
    return np.sort(linalg.eigsh(matrix, sigma=shift, OPinv=inverse, tol=1e-8, **options))


def _is_thin(matrix: sparse.csr_array) -> bool:
    """Whether the graph has small cuts, as rings and planar graphs do."""
    place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    rows, columns = matrix.nonzero()
    return bool(np.abs(place[rows] - place[columns]).max() <= 8 * np.sqrt(matrix.shape[0]))


def _perron_vector(matrix: sparse.csr_array) -> np.ndarray:
    """The positive v with W v = v and a last entry of 1."""
    system = sparse.csc_array(sparse.eye_array(matrix.shape[0]) - matrix)[:-1, :-1]
    inflow = matrix[:-1, [-1]].toarray().ravel()
    vector, failed = linalg.gmres(system, inflow, rtol=1e-12, maxiter=20)
    if failed:
        vector = linalg.spsolve(system, inflow)
    return np.append(np.maximum(vector, 1e-300), 1.0)


def _start(n: int) -> np.ndarray:
    # Seeded, so that every rank and every resumed run finds the same numbers.
    return np.random.default_rng(0).standard_normal(n)
