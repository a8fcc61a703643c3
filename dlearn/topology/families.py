"""The links of the named graph families."""

import math
from collections.abc import Callable, Iterable

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from dlearn.errors import InputError, check_count
from dlearn.topology.links import Links, check_connected


def circulant(n: int, hops: Iterable[int], directed: bool = False) -> Links:
    """Agent i sends to i + hop, around a circle."""
    agents = np.arange(n)
    pairs = [np.column_stack([agents, (agents + hop) % n]) for hop in [0, *hops]]
    return Links.from_pairs(n, np.concatenate(pairs), directed and n > 2)


def powers_of_two(n: int) -> list[int]:
    """Those below n."""
    return [2**power for power in range((n - 1).bit_length())]


def star(n: int) -> Links:
    return Links.from_pairs(n, np.column_stack([np.zeros(n), np.arange(n)]), directed=False)


def lattice(n: int, rows: int | None, wrap: bool) -> Links:
    """Agents row by row; without `rows`, in the squarest rectangle that holds exactly n."""
    if rows is None:
        rows = max(side for side in range(1, math.isqrt(n) + 1) if n % side == 0)
    elif n % check_count("rows", rows):
        raise InputError(f"rows must divide the number of agents, got rows={rows} and {n} agents")
    cells = np.arange(n).reshape(int(rows), -1)
    if wrap:
        sides = [(cells, np.roll(cells, 1, axis)) for axis in (0, 1)]
    else:
        sides = [(cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])]
    pairs = [np.column_stack([one.ravel(), other.ravel()]) for one, other in sides]
    return Links.from_pairs(n, np.concatenate(pairs), directed=False)


def hypercube(n: int) -> Links:
    if n & (n - 1):
        below = 2 ** (n.bit_length() - 1)
        raise InputError(
            f"a hypercube needs a power of two as its number of agents, got {n}: "
            f"use {below} or {2 * below} agents"
        )
    agents = np.arange(n)
    pairs = [np.column_stack([agents, agents ^ bit]) for bit in [0, *powers_of_two(n)]]
    return Links.from_pairs(n, np.concatenate(pairs), directed=False)


def geometric(n: int, radius: float, seed: int) -> Links:
    points = np.random.default_rng(seed).random((n, 2))
    # From left to right, so that neighbours' rows lie close together in memory.
    tree = KDTree(points[points[:, 0].argsort()])
    return Links.from_pairs(n, tree.query_pairs(radius, output_type="ndarray"), directed=False)


def connected_draw(
    n: int, draw: Callable[[int], nx.Graph | Links], seed: int, setting: str
) -> Links:
    """The first connected graph that `draw` gives, over seeds derived from `seed`."""
    attempts = min(max(200_000 // n, 3), 200)
    for attempt in np.random.SeedSequence(check_count("seed", seed, 0)).generate_state(attempts):
        drawn = draw(int(attempt))
        links = drawn if isinstance(drawn, Links) else Links.from_graph(drawn, range(n))
        try:
            check_connected([links], range(n))
        except InputError as error:
            last = error
        else:
            return links
    raise InputError(
        f"no connected graph in {attempts} draws: raise {setting}. In the last, {last}"
    )
