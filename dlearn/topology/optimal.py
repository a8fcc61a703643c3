"""The non-negative symmetric weights that minimise delta: a semidefinite program.

Boyd, Diaconis and Xiao, "Fastest Mixing Markov Chain on a Graph", SIAM Review, 2004.
"""

import logging
import warnings

import numpy as np
from scipy import sparse

from dlearn.errors import InputError
from dlearn.topology.links import Links
from dlearn.topology.weights import metropolis

log = logging.getLogger(__name__)

MAX_AGENTS = 100


def optimal_weights(links: Links) -> np.ndarray:
    n, count = links.n, len(links)
    if n > MAX_AGENTS:
        raise InputError(
            f"weights='optimal' handles at most {MAX_AGENTS} agents, got {n}: "
            "use the default weights, with acceleration if the graph mixes slowly"
        )
    baseline = metropolis(links, np.ones(count))
    if count in (0, n * (n - 1) // 2):
        return baseline
    try:
        import cvxpy
    except ImportError as error:
        raise InputError(
            "weights='optimal' needs the 'optimal' extra: pip install cvxpy"
        ) from error

    ends = np.concatenate([links.tails, links.heads])
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], count), (ends, np.tile(np.arange(count), 2))), shape=(n, count)
    )
    weights, delta = cvxpy.Variable(count, nonneg=True), cvxpy.Variable()
    deviation = np.eye(n) - 1 / n - incidence @ cvxpy.diag(weights) @ incidence.T
    program = cvxpy.Problem(
        cvxpy.Minimize(delta),
        [
            abs(incidence) @ weights <= 1,
            deviation << delta * np.eye(n),
            deviation >> -delta * np.eye(n),
        ],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It would advise on settings that users cannot reach.
        program.solve(solver=cvxpy.SCS, eps=1e-7, max_iters=10_000)
    if weights.value is None:
        raise InputError(f"the solver found no optimal weights ({program.status})")
    if program.status != cvxpy.OPTIMAL:
        log.warning("The solver stopped early, so the weights are only close to optimal.")

    # The solver meets its constraints only to a tolerance.
    found = np.maximum(weights.value, 0)
    found /= max(1, links.totals(found).max())
    return min(found, baseline, key=lambda w: np.linalg.norm(links.matrix(w).toarray() - 1 / n, 2))
