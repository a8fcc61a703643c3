"""The extreme eigenvalues of a mixing matrix, without a dense copy of a large one."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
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
    if matrix.shape[0] == 1:
        return Spectrum(0.0, 0.0)
    lowest, highest = _extremes(matrix, np.ones(matrix.shape[0]))
    if matrix.shape[0] > DENSE_LIMIT:
        # Low eigenvalues cluster, so an exact one is slow, and it matters only if it sets delta.
        bound = max(lowest - 5e-3, 2 * matrix.diagonal().min() - 1)
        lowest = bound if -bound <= highest else -_extremes(-matrix, None)[1]
    return Spectrum(float(lowest), highest)


def directed_spectrum(matrix: sparse.csr_array, doubly_stochastic: bool) -> Spectrum:
    """[-delta, delta], in the norm weighted by the Perron vector, in which W contracts."""
    root = np.ones(matrix.shape[0])
    if not doubly_stochastic:
        root = np.sqrt(_perron_vector(matrix))
        matrix = sparse.diags_array(1 / root) @ matrix @ sparse.diags_array(root)
    # The eigenvalues of this symmetric matrix are the singular values of W, and their negatives.
    doubled = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    delta = _extremes(doubled, np.tile(root, 2))[1]
    return Spectrum(-delta, delta)


def _extremes(matrix: sparse.csr_array, known: np.ndarray | None) -> tuple[float, float]:
    """Roughly the lowest, and exactly the highest eigenvalue of a symmetric matrix.

    None is above 1. The eigenvalue 1 of the eigenvector `known` is left out. Lanczos's method is
    quick on well-connected graphs, and a factorisation is cheap on long, thin ones.
    """
    n, rank = matrix.shape[0], 1 if known is None else 2
    if n <= DENSE_LIMIT:
        values = np.linalg.eigvalsh(matrix.toarray())
        return float(values[0]), float(values[-rank])
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)  # also brings neighbours into cache
    matrix = matrix[order][:, order]
    rows, columns = matrix.nonzero()
    is_thin = n > 1500 * np.abs(rows - columns).max()
    unit = np.zeros(n) if known is None else known[order] / np.linalg.norm(known)
    lowest, highest, settled = _lanczos(matrix, unit, 150 if is_thin else 4000)
    if not settled:
        shift = 1 + 1e-11
        shifted = sparse.csc_array(matrix - shift * sparse.eye_array(n))
        factors = linalg.splu(shifted, diag_pivot_thresh=0, options={"SymmetricMode": True})
        inverse = linalg.LinearOperator(matrix.shape, factors.solve, dtype=np.float64)
        highest = linalg.eigsh(matrix, rank, sigma=shift, OPinv=inverse, v0=_start(n))[0].min()
    return lowest, float(highest)


def _lanczos(matrix: sparse.csr_array, unit: np.ndarray, limit: int) -> tuple[float, float, bool]:
    """The extreme eigenvalues across `unit`, and whether the highest has settled.

    Values alone need no restarts and no stored basis, which makes this ten times faster than eigsh.
    """

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.einsum("i,i", a, b))  # Waking BLAS's threads would cost more.

    vector = _start(len(unit))
    vector -= dot(unit, vector) * unit
    vector /= dot(vector, vector) ** 0.5
    older, diagonal, beside, earlier = vector, [], [0.0], -np.inf
    for count in range(1, limit + 1):
        image = matrix @ vector - beside[-1] * older
        diagonal.append(dot(image, vector))
        image -= diagonal[-1] * vector
        image -= dot(unit, image) * unit
        beside.append(dot(image, image) ** 0.5)
        exhausted = beside[-1] < 1e-11
        if exhausted or count % 50 == 0:
            values = eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
            if exhausted or values[-1] - earlier < 1e-12:
                return float(values[0]), float(values[-1]), True
            earlier = values[-1]
        older, vector = vector, image / beside[-1]
    return float(values[0]), float(values[-1]), False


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
