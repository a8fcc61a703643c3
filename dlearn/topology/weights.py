"""Weight rules. Each gives a weight per link from the links that are up, and 0 for the rest."""

from collections.abc import Callable

import numpy as np

from dlearn.topology.links import Links

Rule = Callable[[Links, np.ndarray], np.ndarray]


def metropolis(links: Links, up: np.ndarray) -> np.ndarray:
    """w_ij = 1 / (1 + max(d_i, d_j))."""
    return up / (1 + _larger_degree(links, up))


def lazy_metropolis(links: Links, up: np.ndarray) -> np.ndarray:
    """w_ij = 1 / (2 max(d_i, d_j)), so W has no negative eigenvalue."""
    return up / (2 * np.maximum(_larger_degree(links, up), 1))


def max_degree(links: Links, up: np.ndarray) -> np.ndarray:
    """w_ij = 1 / (1 + the largest degree in the graph)."""
    return up / (1 + links.totals(up).max())


def out_degree(links: Links, up: np.ndarray) -> np.ndarray:
    """For directed graphs: a sender splits evenly between itself and those who hear it."""
    return up / (1 + links.totals(up)[links.tails])


def fixed(weights: np.ndarray, links: Links, up: np.ndarray) -> np.ndarray:
    """Given weights. A link that is down leaves its weight with the sender."""
    return weights * up


def _larger_degree(links: Links, up: np.ndarray) -> np.ndarray:
    degrees = links.totals(up)
    return np.maximum(degrees[links.tails], degrees[links.heads])


RULES: dict[str, Rule] = {
    "metropolis": metropolis,
    "lazy_metropolis": lazy_metropolis,
    "max_degree": max_degree,
}
