"""GraphML and GML."""

from __future__ import annotations

import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.names import clean
from dlearn.files.unpack import reading
from dlearn.topology.files.rows import distinct_nodes, note_unused_weights


def read_markup(path: Path, text: str) -> nx.Graph:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which GraphML does not need: remove them")
    if text.lstrip().startswith("<"):
        with reading(path, "GraphML"):
            graph = nx.parse_graphml(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    else:
        # networkx wants ASCII, and refuses a repeated edge unless the file announces it.
        text = text.encode("ascii", errors="xmlcharrefreplace").decode()
        text = re.sub(r"(?m)^[ \t]*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
        with reading(path, "GML"):
            graph = nx.parse_gml(text, label=None)
    if len(graph) == 0:
        raise InputError(f"{path} has no nodes")
    names = [clean(str(node)) for node in graph]
    if all(re.fullmatch(r"n?\d+", name) for name in names):  # ids that a program made up
        for attribute in ("label", "name"):
            given = [clean(str(value)) for _, value in graph.nodes(data=attribute, default="")]
            if all(given) and len(set(given)) == len(given):
                names = given
    if nx.get_edge_attributes(graph, "weight"):
        note_unused_weights(path)
    node = dict(zip(graph, distinct_nodes(path, names), strict=True))
    plain = nx.empty_graph(node.values(), nx.DiGraph if graph.is_directed() else nx.Graph)
    plain.add_edges_from((node[u], node[v]) for u, v, w in graph.edges(data="weight") if w != 0)
    return plain
