"""Pajek's .net files.

networkx gets one section at a time. Given the whole file, it merges nodes that share a label,
and reads all that follows the first section of links as more of that section.
"""

from __future__ import annotations

import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.output import listing, shorten
from dlearn.files.rows import split_cells
from dlearn.files.unpack import reading
from dlearn.topology.files.nodes import check_node_count, plain_graph

PAJEK_START = re.compile(r"(?i)(\s*+(%|#|/\*|\*network).*+)*+\s*\*vertices\s")
_LINK_SECTIONS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")


def read_pajek(path: Path, text: str) -> nx.Graph:
    _, *parts = re.split(r"(?m)^[ \t]*\*(\w+)(.*)", re.sub(r"(?m)^[ \t]*[%#].*", "", text))
    graph, directed = nx.MultiDiGraph(), False
    for name, arguments, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        name = name.lower()
        lines = [" ".join(line.split()) for line in body.split("\n") if line.strip()]
        if name == "network" and len(graph):
            raise InputError(f"{path} holds several networks: keep one")
        if name in ("partition", "vector", "permutation", "cluster", "hierarchy"):
            break  # the rest of a project file describes the nodes
        if name == "vertices":
            _add_vertices(path, graph, arguments, lines)
        elif name in _LINK_SECTIONS:
            links = _parse_links(path, name, lines, len(graph))
            graph.add_edges_from(links.to_directed().edges(data=True))
            directed |= links.is_directed() and len(links) > 0
        elif name != "network":
            raise InputError(f"{path} has the section *{name}, which is not Pajek's: remove it")
    return plain_graph(path, graph if directed else nx.MultiGraph(graph))


def _add_vertices(path: Path, graph: nx.Graph, arguments: str, lines: list[str]) -> None:
    with reading(path, "Pajek"):
        count = int(arguments.split()[0])
    check_node_count(path, count)
    graph.add_nodes_from(str(number) for number in range(1, count + 1))
    for line in lines:
        cells = next(iter(split_cells([line], " ")), [""])
        if cells[0] not in graph:
            raise InputError(f"{path}: {shorten(line)!r} is not one of {count:,} numbered vertices")
        if len(cells) > 1:
            graph.nodes[cells[0]]["label"] = cells[1]


def _parse_links(path: Path, section: str, lines: list[str], count: int) -> nx.Graph:
    numbers = [str(number) for number in range(1, count + 1)]
    widths = {len(line.split()) for line in lines}
    if section == "matrix" and (widths != {count} or len(lines) != count):
        raise InputError(f"{path}: *Matrix needs {count:,} rows of {count:,} entries")
    if section in ("edges", "arcs") and 1 in widths:
        raise InputError(f"{path}: each line below *{section.title()} needs two vertices")
    if section == "matrix":
        lines = [
            f"{source} {target} {entry}"
            for source, line in zip(numbers, lines, strict=True)
            for target, entry in zip(numbers, line.split(), strict=True)
            if entry != "0"
        ]
    kind = nx.MultiGraph if section.startswith("edges") else nx.MultiDiGraph
    with reading(path, "Pajek"):
        if section.endswith("list"):
            links = nx.parse_adjlist(lines, create_using=kind)
        else:
            heading = "*edges" if section == "edges" else "*arcs"
            links = nx.parse_pajek(["*vertices 0", heading, *lines])
    if strangers := sorted(set(links).difference(numbers)):
        raise InputError(f"{path} has links to {listing(strangers)}, which are not among its nodes")
    return links
