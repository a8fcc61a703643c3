"""GraphML, GEXF and GML."""

from __future__ import annotations

import io
import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.files.unpack import reading
from dlearn.topology.files.nodes import plain_graph

GML_START = re.compile(r"(?m)^[ \t]*graph\s*\[")


def read_xml(path: Path, text: str) -> nx.Graph:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which a graph does not need: remove them")
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)  # its encoding no longer holds
    root = re.search(r"<(?:\w+:)?(\w+)", re.sub(r"(?s)<!--.*?(-->|\Z)", "", text))
    kind = root[1] if root else "graphml"
    if kind == "gexf":
        return plain_graph(path, _parse_gexf(path, text))
    if kind != "graphml":
        raise InputError(
            f"{path} is XML or HTML that starts with <{kind}>: convert it to GraphML or GEXF, "
            "or, if it is a web page, download the file itself"
        )
    with reading(path, "GraphML"):
        graph = nx.parse_graphml(text)
    return plain_graph(path, graph)


def _parse_gexf(path: Path, text: str) -> nx.Graph:
    # All versions write nodes and edges alike, but networkx knows only some by their namespace.
    text = re.sub(r"""\sxmlns\s*=\s*(["']).*?\1""", "", text, count=1)
    text = text.replace("<gexf", '<gexf xmlns="http://www.gexf.net/1.2draft"', 1)
    with reading(path, "GEXF"):
        graph = nx.read_gexf(io.BytesIO(text.encode()))
    if strangers := [node for node, data in graph.nodes(data=True) if "label" not in data]:
        raise InputError(f"{path} has links to {listing(strangers)}, which are not among its nodes")
    return graph


def read_gml(path: Path, text: str) -> nx.Graph:
    # networkx wants ASCII, and refuses a repeated edge unless the file announces it.
    text = text.replace("\xa0", " ").encode("ascii", errors="xmlcharrefreplace").decode()
    text = GML_START.sub("graph [ multigraph 1 ", text, count=1)
    with reading(path, "GML"):
        graph = nx.parse_gml(text, label=None)
    return plain_graph(path, graph)
