"""Plain text, which only its shape shows to be links, a matrix or lists of neighbours."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.topology.files.counts import without_counts, without_size
from dlearn.topology.files.edges import named_ends, read_edges
from dlearn.topology.files.matrices import Weights, as_matrix, is_matrix, read_matrix
from dlearn.topology.files.neighbours import is_marked, is_metis, is_mutual, read_neighbours
from dlearn.topology.files.rows import Row, not_square, split_rows, without_comments

log = logging.getLogger(__name__)

_KONECT = re.compile(r"\s*% ?(sym|asym|bip)[ \t]+\w*(weighted|positive|signed|dynamic)\b")
_SAYS_DIRECTED = re.compile(r"\s*(% ?asym\b|# Directed graph)")  # KONECT and SNAP


def read_plain(path: Path, text: str, directed: bool, format: str | None) -> nx.Graph | Weights:
    whole = text.split("\n")
    lines = without_comments(path, whole)
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"')]
    if format == "adjlist" or is_marked(path, text, lines, format):
        return read_neighbours(path, text, lines, directed)
    rows, arrows = split_rows(path, lines)
    if is_metis(rows):
        raise InputError(
            f"{path} is a METIS graph: remove its first line, start line i with the number i, "
            "and set topology.format=adjlist"
        )

    konect = _KONECT.match(text)
    square = None if format == "edges" or arrows or konect else without_size(rows)
    matrix = None if square is None else as_matrix(square)
    if square and matrix and (format or is_matrix(path, square, matrix)):
        return read_matrix(path, matrix, directed, format)
    if format in ("adjacency", "weights"):
        raise not_square(path, rows)
    if format is None and is_mutual(rows):
        log.warning(
            f"{path}: each line is read as a node and its neighbours. If its first two columns "
            "are links, set topology.format=edges"
        )
        return read_neighbours(path, text, lines, directed)

    insist = format == "edges" or konect is not None
    header = _commented_header(path, whole[: rows[0].line - 1], rows)
    if konect and konect[1] == "bip":
        rows = _two_sides(path, rows)
    elif not (konect or arrows):
        rows = without_counts(path, rows, insist)
    graph = read_edges(path, rows, directed or arrows == "directed", insist, header)
    if _SAYS_DIRECTED.match(text) and not graph.is_directed():
        log.warning(
            f"{path} calls itself directed, but its links are taken to run both ways. "
            "To keep their direction, set topology.directed=true"
        )
    return graph


def _commented_header(path: Path, above: list[str], rows: list[Row]) -> list[str] | None:
    """Column names in the last comment above the links, as np.savetxt writes them."""
    comment = next((line for line in reversed(above) if line.strip()), "")
    names = re.findall(r"[^\s,;|#%]+", comment)
    # Prose may hold "from" and "to" as well, so the names must fit a row with more than two ends.
    fits = len(names) == len(rows[-1].cells) > 2 and "to" not in names
    return names if fits and named_ends(names) and not named_ends(rows[0].cells) else None


def _two_sides(path: Path, rows: list[Row]) -> list[Row]:
    """KONECT numbers each side of a bipartite graph from 1."""
    for line, cells in rows:
        if len(cells) < 2 or not (cells[0].isdecimal() and cells[1].isdecimal()):
            raise InputError(f"{path}, line {line} does not start with two node numbers")
    left = max(int(cells[0]) for _, cells in rows)
    log.warning(f"{path} is bipartite, so {left} is added to the nodes of its second column")
    return [Row(line, [u, str(left + int(v)), *rest]) for line, (u, v, *rest) in rows]
