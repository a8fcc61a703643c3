"""Graphs from files: edge lists, adjacency and weight matrices, GraphML and GML."""

import re
from pathlib import Path

import networkx as nx
import numpy as np

from dlearn.errors import InputError
from dlearn.files.decode import to_utf8
from dlearn.files.unpack import read_bytes
from dlearn.topology.files.edges import read_edges
from dlearn.topology.files.markup import read_markup
from dlearn.topology.files.matrices import FORMATS, as_matrix, is_matrix, read_matrix
from dlearn.topology.files.rows import COMMENT, not_square, split_rows


def read_graph(
    path: str | Path, *, directed: bool = False, format: str | None = None
) -> nx.Graph | tuple[np.ndarray, list | None]:
    """A graph, or a weight matrix with its nodes' names if the file has them.

    A weight matrix comes back exactly doubly stochastic; with `directed`, columns that sum to one
    are enough. `format` is "edges", "adjacency" or "weights", for files that could be several.
    """
    if format is not None and format not in FORMATS:
        raise InputError(f"topology.format must be one of {', '.join(FORMATS)}, got {format!r}")
    path = Path(path).expanduser()
    text = to_utf8(path, read_bytes(path)).decode()
    if text.lstrip().startswith("<") or re.search(r"(?m)^[ \t]*graph\s*\[", text):
        graph = read_markup(path, text)
        return graph.to_directed() if directed else graph

    lines = [(n, COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), start=1)]
    rows, arrows = split_rows(path, [(n, line) for n, line in lines if line.strip(' \t,;|"')])
    matrix = None if format == "edges" or arrows else as_matrix(rows)
    if format is None and matrix is not None and not is_matrix(path, rows, matrix):
        matrix = None
    if matrix is not None:
        return read_matrix(path, matrix, directed, format)
    if format in ("adjacency", "weights"):
        raise not_square(path, rows)
    return read_edges(path, rows, directed or arrows == "directed", insist=format == "edges")
