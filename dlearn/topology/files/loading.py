"""A graph file, checked and ready to become a topology."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse

from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.topology.files.formats import read_graph
from dlearn.topology.files.matrices import Weights
from dlearn.topology.links import Links, check_connected, components, sorted_nodes

log = logging.getLogger(__name__)


def load(
    path: str | Path,
    weights: str = "metropolis",
    *,
    directed: bool = False,
    format: str | None = None,
    largest_component: bool = False,
) -> nx.Graph | tuple[np.ndarray | sparse.csr_array, list[Hashable]]:
    """A connected graph, or a weight matrix and its nodes, both in the agents' order."""
    if not isinstance(largest_component, bool):
        raise InputError(
            f"topology.largest_component must be true or false, got {largest_component!r}"
        )
    content = read_graph(path, directed=directed, format=format)
    if isinstance(content, Weights):
        if weights != "metropolis":
            raise InputError(f"{path} holds its own weights, so weights={weights!r} cannot apply")
        return _connected_weights(path, content, largest_component)
    nodes = sorted_nodes(content)
    kept = _agents_to_keep(path, Links.from_graph(content, nodes), nodes, largest_component)
    content.remove_nodes_from([nodes[agent] for agent in np.flatnonzero(~kept)])
    return content


def _connected_weights(
    path: str | Path, content: Weights, largest_component: bool
) -> tuple[np.ndarray | sparse.csr_array, list[Hashable]]:
    names = content.names or range(content.matrix.shape[0])
    place = {name: index for index, name in enumerate(names)}
    nodes = sorted_nodes(names)
    order = [place[node] for node in nodes]
    matrix = content.matrix[order][:, order]
    heads, tails = matrix.nonzero()
    one_way = bool(((matrix != 0) != (matrix != 0).T).sum())
    links = Links.from_pairs(len(nodes), np.column_stack([tails, heads]), one_way)
    kept = _agents_to_keep(path, links, nodes, largest_component)
    if (kept[tails] & ~kept[heads]).any():
        raise InputError(
            f"{path}: its largest part sends weight to the rest, so its columns would not sum "
            "to 1. Set topology.format=adjacency to use only its links"
        )
    agents = np.flatnonzero(kept)
    return matrix[agents][:, agents], [nodes[agent] for agent in agents]


def _agents_to_keep(
    path: str | Path, links: Links, nodes: list[Hashable], largest_component: bool
) -> np.ndarray:
    """A mask of the largest part; of several as large, the one that has the earliest node."""
    part = components([links])
    kept = part == part[np.bincount(part)[part].argmax()]
    if kept.all():
        return kept
    if kept.sum() == 1:
        check_connected([links], nodes)  # a lone node is no network, so nothing can be kept
    if not largest_component:
        offer = f", or set topology.largest_component=true to keep only {kept.sum():,} agents"
        check_connected([links], nodes, offer)
    dropped = [nodes[agent] for agent in np.flatnonzero(~kept)]
    log.warning(
        f"{path}: keeping the largest connected part, {kept.sum():,} of {len(nodes):,} nodes, and "
        f"dropping {listing(dropped)}. If the data has agents of those names, remove them there too"
    )
    return kept
