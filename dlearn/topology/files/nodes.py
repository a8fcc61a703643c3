"""What the nodes of a graph file are called."""

from __future__ import annotations

import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.names import clean, is_plain_number
from dlearn.files.output import listing

log = logging.getLogger(__name__)

MAX_NODES = 2_000_000  # that a header may claim
_LABELS = ("label", "name")


class LabelledId(int):
    """A node whose label cannot serve as its key: it sorts by its id, and is spelt as its label.

    Agents are matched to nodes by spelling, so none can land on a node labelled otherwise.
    """

    label: str

    def __str__(self) -> str:
        return self.label


def to_nodes(names: list[str]) -> list[Any]:
    """Integers if all the names are, so that node 10 sorts after node 9."""
    if all(is_plain_number(name) and float(name).is_integer() for name in names):
        return [int(name) if name.isdecimal() else int(float(name)) for name in names]
    return names


def distinct_nodes(path: Path, names: list[str]) -> list[Any]:
    nodes = to_nodes(names)
    if repeated := [node for node, count in Counter(nodes).items() if count > 1 or node == ""]:
        raise InputError(
            f"{path} has the repeated or empty node name {listing(repeated)}. Name each node once; "
            "a matrix without names needs as many rows as columns"
        )
    return nodes


def check_node_count(path: Path, count: int) -> None:
    if count > MAX_NODES:
        raise InputError(f"{path} claims {count:,} nodes, and the limit is {MAX_NODES:,}")


def note_unused_weights(path: Path) -> None:
    log.warning(
        f"{path}: only which nodes are linked is used, and a weight of 0 is no link. "
        "To choose the mixing weights yourself, give a weight matrix"
    )


def plain_graph(path: Path, graph: nx.Graph) -> nx.Graph:
    """A graph that has attributes, as its bare links between nodes that go by their labels."""
    if len(graph) == 0:
        raise InputError(f"{path} has no nodes")
    node = dict(zip(graph, _name_nodes(path, graph), strict=True))
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        note_unused_weights(path)
    plain = nx.empty_graph(node.values(), nx.DiGraph if graph.is_directed() else nx.Graph)
    plain.add_edges_from((node[u], node[v]) for u, v, w in graph.edges(data="weight") if w != 0)
    return plain


def _name_nodes(path: Path, graph: nx.Graph) -> list[Any]:
    ids = [clean(str(node)) for node in graph]
    if not all(re.fullmatch(r"n?\d+", name) for name in ids):  # a person chose them
        return distinct_nodes(path, ids)
    choices = [
        ["" if label is None else clean(str(label)) for _, label in graph.nodes(data=attribute)]
        for attribute in reversed(_LABELS)
    ]
    labels = max(choices, key=lambda choice: len(_unique(choice)))
    unique = _unique(labels)
    if len(unique) == len(ids):
        return distinct_nodes(path, labels)
    nodes = distinct_nodes(path, ids)
    if not any(map(any, choices)):
        return nodes

    repeated = sorted(set(labels) - unique - {""})
    fault = f"several nodes have the label {listing(repeated)}"
    if not repeated:
        fault = "some nodes have no label"
    if len(set(labels)) == 1 or not isinstance(nodes[0], int):
        log.warning(f"{path}: {fault}, so all nodes go by their ids")
        return nodes
    labelled = [LabelledId(node) for node in nodes]
    for node, label in zip(labelled, labels, strict=True):
        node.label = label if label in unique else f"{label} ({int(node)})".lstrip()
    renamed = [node for node in labelled if node.label not in unique]
    log.warning(f"{path}: {fault}, so their ids are added to their names: {listing(renamed)}")
    return labelled


def _unique(labels: list[str]) -> set[str]:
    return {label for label, count in Counter(labels).items() if label and count == 1}
