"""Adjacency lists: on each line, a node and then its neighbours."""

from __future__ import annotations

import re
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.files.rows import list_delimiter
from dlearn.topology.files.nodes import to_nodes
from dlearn.topology.files.rows import MISSING, Row, quote_tuples, split_line, to_number

_NETWORKX_HEADER = re.compile(r"\s*#.*\n\s*# GMT ")
_COLON = re.compile(r'^([^:,;\t"]+):(?=\s|$)')


def is_marked(path: Path, text: str, lines: list[tuple[int, str]], format: str | None) -> bool:
    """Whether the file says what it is: by its name, networkx's header, or a colon after nodes."""
    colons = bool(lines) and all(_COLON.match(line) and line.count(":") == 1 for _, line in lines)
    named = ".adjlist" in map(str.lower, path.suffixes)
    return format is None and (colons or named or _NETWORKX_HEADER.match(text) is not None)


def is_mutual(rows: list[Row]) -> bool:
    """Whether each node has one line and is listed by those it lists, as links never are."""
    neighbours = {row.cells[0]: set(row.cells[1:]) for row in rows}
    return (
        len(neighbours) == len(rows)
        and any(len(others) > 1 for others in neighbours.values())
        and _is_symmetric(neighbours)
    )


def is_metis(rows: list[Row]) -> bool:
    """Whether a line of counts is followed by the neighbours of node 1, of node 2, and so on."""
    counts = [str(len(rows) - 1), str(sum(len(row.cells) for row in rows[1:]) // 2)]
    return rows[0].cells[:2] == counts and _is_symmetric(
        {str(node): set(row.cells) for node, row in enumerate(rows[1:], start=1)}
    )


def _is_symmetric(neighbours: dict[str, set[str]]) -> bool:
    return all(u != v and u in neighbours.get(v, ()) for u in neighbours for v in neighbours[u])


def read_neighbours(
    path: Path, text: str, lines: list[tuple[int, str]], directed: bool
) -> nx.Graph:
    if re.search(r"(?m)^[^#\n]*\s\{.*\}\s*$", text):
        raise InputError(
            f"{path} is networkx's multiline adjacency list: write it with write_adjlist"
        )
    lines = quote_tuples(lines)
    # Many lines hold one node alone, and show no delimiter.
    bare = [_COLON.sub("", line).strip() for _, line in lines]
    delimiter = list_delimiter([line for line in bare if re.search(r"[\s,;|]", line)][:50])
    if delimiter == " " and any("," in re.sub(r'"[^"]*"', "", line) for line in bare):
        delimiter = ","
    rows = []
    for number, line in lines:
        cells = split_line(path, number, _COLON.sub(rf"\1{delimiter}", line), delimiter)
        cells = [cell for cell in cells if cell]
        if odd := [c for c in cells if MISSING.fullmatch(c) or c[0] == "#" or to_number(c) % 1 > 0]:
            raise InputError(f"{path}, line {number}: {listing(odd)} cannot be a node")
        rows.append(cells)
    names = list(dict.fromkeys(cell for cells in rows for cell in cells))
    if not names:
        raise InputError(f"{path} holds no nodes: write a node and its neighbours on each line")
    node = dict(zip(names, to_nodes(names), strict=True))
    graph = nx.DiGraph() if directed else nx.Graph()
    for cells in filter(None, rows):
        nx.add_star(graph, [node[cell] for cell in cells])
    return graph
