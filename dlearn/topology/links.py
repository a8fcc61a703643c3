"""The links of a graph as two index arrays, and the sparse matrix that weights on them make."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dlearn.errors import InputError


@dataclass(frozen=True, eq=False)
class Links:
    """Link e carries messages from `tails[e]` to `heads[e]`, and back unless `directed`."""

    n: int
    tails: np.ndarray
    heads: np.ndarray
    directed: bool

    @classmethod
    def from_pairs(cls, n: int, pairs: np.ndarray, directed: bool) -> Links:
        """Drop self-loops and repeats, and sort, so that equal graphs give equal arrays."""
        tails, heads = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64).T
        if not directed:
            tails, heads = np.minimum(tails, heads), np.maximum(tails, heads)
        keys = np.sort(tails * n + heads)
        keys = keys[np.diff(keys, prepend=-1) > 0]  # many times faster than np.unique
        return cls(n, keys // n, keys % n, directed)

    @classmethod
    def from_graph(cls, graph: nx.Graph, nodes: Sequence[Hashable]) -> Links:
        """A directed graph whose links all run both ways counts as undirected."""
        index = {node: agent for agent, node in enumerate(nodes)}
        ends = map(index.__getitem__, chain.from_iterable(graph.edges()))
        pairs = np.fromiter(ends, np.int64).reshape(-1, 2)
        undirected = cls.from_pairs(len(nodes), pairs, directed=False)
        if not graph.is_directed():
            return undirected
        directed = cls.from_pairs(len(nodes), pairs, directed=True)
        return undirected if len(directed) == 2 * len(undirected) else directed

    def __len__(self) -> int:
        return len(self.tails)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each agent, the sum of `values` over the links that it sends on."""
        totals = np.bincount(self.tails, values, self.n)
        return totals if self.directed else totals + np.bincount(self.heads, values, self.n)

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        """W, whose diagonal keeps what each agent does not send: every column sums to one."""
        entries = np.concatenate([1 - self.totals(weights), weights])
        pattern = self._pattern
        return sparse.csr_array(
            (entries[pattern.data], pattern.indices, pattern.indptr), shape=pattern.shape
        )

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        """For each stored entry of W, its place in [diagonal, weights]."""
        agents, places = np.arange(self.n), self.n + np.arange(len(self))
        parts = [(agents, agents, agents), (places, self.heads, self.tails)]
        if not self.directed:
            parts.append((places, self.tails, self.heads))
        data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sparse.csr_array(
            (data, (rows.astype(np.int32), columns.astype(np.int32))), shape=(self.n, self.n)
        )


def sorted_nodes(nodes: Iterable[Any]) -> list[Hashable]:
    """Sorted where the labels can be compared, and otherwise in the order given."""
    nodes = list(nodes)
    try:
        return sorted(nodes)
    except TypeError:
        return list(nodes)


def components(graphs: Sequence[Links]) -> np.ndarray:
    """For each agent, the number of its part: those it can reach and be reached by."""
    union = sum(links.matrix(np.ones(len(links))) for links in graphs)
    return connected_components(union, directed=True, connection="strong")[1]


def check_connected(graphs: Sequence[Links], nodes: Sequence[Hashable], offer: str = "") -> None:
    """Refuse graphs that, all taken together, leave some agent out of another's reach.

    `offer` ends the message with another way out.
    """
    labels = components(graphs)
    count = int(labels.max()) + 1
    if count == 1:
        return
    parts = []
    for label in list(dict.fromkeys(labels.tolist()))[:6]:
        members = np.flatnonzero(labels == label)
        more = f", ... ({len(members)} agents)" if len(members) > 8 else ""
        parts.append("{" + ", ".join(str(nodes[agent]) for agent in members[:8]) + more + "}")
    subject = "the graph" if len(graphs) == 1 else "the union of the graphs"
    strongly = "strongly " if any(links.directed for links in graphs) else ""
    raise InputError(
        f"{subject} is not {strongly}connected: it falls into {count} disconnected parts, "
        f"{', '.join(parts)}{', ...' if count > 6 else ''}. "
        f"Add links so that every agent can reach every other{offer}."
    )
