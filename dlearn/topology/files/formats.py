"""Hands a graph file to the reader of its format."""

from __future__ import annotations

import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.arrays import ARRAY_FORMATS
from dlearn.files.formats import Format, open_file
from dlearn.topology.files.arrays import read_arrays
from dlearn.topology.files.markup import GML_START, read_gml, read_xml
from dlearn.topology.files.matrices import Weights
from dlearn.topology.files.node_link import read_json
from dlearn.topology.files.pajek import PAJEK_START, read_pajek
from dlearn.topology.files.plain import read_plain

FORMATS = ("edges", "adjacency", "weights", "adjlist")

_CONVERT = "convert it to GraphML or to a list of links"
_UNREAD = {
    r'(?im)^\s*(strict\s+)?(di)?graph(\s+("[^"\n]*"|\w+))?\s*\{': (
        "Graphviz's DOT: convert it with gv2gml, or keep only its lines of a -- b"
    ),
    r"(?m)^p\s+(edges?|col|sp|max|min|tw)\s+\d+\s+\d+\s*$": (
        "a DIMACS graph: keep only the two nodes of each line that starts with e or a"
    ),
    r"(?m)^\s*(NODE_COORD|EDGE_WEIGHT)_SECTION": f"a TSPLIB problem: {_CONVERT}",
    r"(?i)\A\s*dl[\s,]+n\w?\s*=": f"in UCINET's DL format: {_CONVERT}",
    r"(?i)\A\s*nodedef>": "in the GDF format: export it from Gephi as GEXF or GraphML",
    r"\A>>(di)?(graph|sparse)6<<": f"graph6 or sparse6: {_CONVERT} with networkx",
    r"\A\s*LEDA\.GRAPH": f"a LEDA graph: {_CONVERT} with networkx",
    r"\A\?SNDlib": f"in SNDlib's native format: {_CONVERT}",
    r"(?i)\A.*\n[\d ]+\n[rcip][surhz][ae]( +\d+){3}": (
        "a Harwell-Boeing or Rutherford-Boeing matrix: use its Matrix Market version"
    ),
}


def read_graph(
    path: str | Path, *, directed: bool = False, format: str | None = None
) -> nx.Graph | Weights:
    """A graph, or a weight matrix with its nodes' names if the file has them.

    A weight matrix comes back exactly doubly stochastic; with `directed`, columns that sum to one
    are enough. `format` is one of `FORMATS`, for files that could be several.
    """
    if format is not None and format not in FORMATS:
        raise InputError(f"topology.format must be one of {', '.join(FORMATS)}, got {format!r}")
    path = Path(path).expanduser()
    file = open_file(path)
    if file.format in ARRAY_FORMATS:
        return read_arrays(file, directed, format)
    if file.format not in (Format.TEXT, Format.XML, Format.JSON):
        raise InputError(f"{path} is {file.format.value}: save the links or the matrix as CSV")

    text = file.content.decode()
    if file.format is Format.JSON:
        return read_json(path, text, directed, format)
    if text.lstrip().startswith("<"):
        graph = read_xml(path, text)
    elif GML_START.search(text):
        graph = read_gml(path, text)
    elif PAJEK_START.match(text):
        graph = read_pajek(path, text)
    else:
        _refuse_unread(path, text[:10_000])
        return read_plain(path, text, directed, format)
    return graph.to_directed() if directed else graph


def _refuse_unread(path: Path, start: str) -> None:
    for mark, what in _UNREAD.items():
        if re.search(mark, start):
            raise InputError(f"{path} is {what}")
