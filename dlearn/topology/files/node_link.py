"""JSON: nodes and links as networkx and d3 write them, or the rows of a matrix."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from dlearn.errors import InputError
from dlearn.files.names import clean
from dlearn.files.output import listing
from dlearn.files.unpack import reading
from dlearn.topology.files.arrays import read_dense
from dlearn.topology.files.matrices import Weights
from dlearn.topology.files.nodes import distinct_nodes, plain_graph


def read_json(path: Path, text: str, directed: bool, format: str | None) -> nx.Graph | Weights:
    with reading(path, "JSON"):
        data = json.loads(text)
        if isinstance(data, list) and all(isinstance(row, list) for row in data):
            return read_dense(path, np.array(data), directed, format)
    nodes = data.get("nodes") if isinstance(data, dict) else None
    links = data.get("links", data.get("edges")) if nodes else None
    if not (isinstance(nodes, list) and isinstance(links, list) and all(map(_is_link, links))):
        raise InputError(
            f'{path} is JSON, but not "nodes" with "links" or "edges" that each have a "source" '
            'and a "target": write it with networkx.node_link_data'
        )
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    ids, ends = _match_ends(path, nodes, links)
    distinct_nodes(path, ids)
    graph = nx.MultiDiGraph() if data.get("directed") else nx.MultiGraph()
    graph.add_nodes_from(zip(ids, nodes, strict=True))
    for source, target, link in zip(ends[::2], ends[1::2], links, strict=True):
        graph.add_edge(source, target, weight=link.get("weight", 1))
    plain = plain_graph(path, graph)
    return plain.to_directed() if directed else plain


def _is_link(link: Any) -> bool:
    return isinstance(link, dict) and "source" in link and "target" in link


def _match_ends(path: Path, nodes: list[dict], links: list[dict]) -> tuple[list[str], list[str]]:
    """The nodes' ids, and those of each link's two ends.

    An end is a node's id or name, or else its place in the list, as in older d3 and networkx.
    """
    places = [str(place) for place in range(len(nodes))]
    ids, names = (
        [_spell(node[key]) for node in nodes] if all(key in node for node in nodes) else None
        for key in ("id", "name")
    )
    ends = [_spell(link[end]) for link in links for end in ("source", "target")]
    for keys in (ids, names):
        if keys is not None and set(ends) <= set(keys):
            return keys, ends
    ids = ids or places
    # Where ids explain some ends and places explain the same ones otherwise, neither is certain.
    clash = {key for key, place in zip(ids, places, strict=True) if key != place} & set(ends)
    if set(ends) <= set(places) and (not clash or len(set(ends)) == len(nodes)):
        return ids, [ids[int(end)] for end in ends]
    strangers = sorted(set(ends).difference(ids, names or ()))
    raise InputError(f"{path} has links to {listing(strangers)}, which are not among its nodes")


def _spell(key: Any) -> str:
    if isinstance(key, dict):  # d3 puts the node itself in each link once it has drawn them
        key = key.get("id", key.get("index"))
    if isinstance(key, float) and key.is_integer():
        key = int(key)
    return clean(str(tuple(key) if isinstance(key, list) else key))
