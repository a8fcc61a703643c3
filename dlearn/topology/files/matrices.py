"""Adjacency and weight matrices."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from dlearn.errors import InputError
from dlearn.files.output import listing, shorten
from dlearn.topology.files.balance import balance
from dlearn.topology.files.edges import named_ends
from dlearn.topology.files.nodes import distinct_nodes, note_unused_weights
from dlearn.topology.files.rows import Row, to_number

log = logging.getLogger(__name__)


class Weights(NamedTuple):
    matrix: Any  # dense or sparse
    names: list | None


class _Matrix(NamedTuple):
    rows: list[Row]  # without their labels
    row_names: list[str] | None
    column_names: list[str] | None


def as_matrix(rows: list[Row]) -> _Matrix | None:
    """The rows as a square, with or without labels above it and to its left."""
    first, count, width = rows[0].cells, len(rows), len(rows[-1].cells)
    # Labels above and to the left differ from each other, and include a word or an empty corner.
    labels = first if len(first) == width - 1 else first[1:]
    headed = len(first) == width - 1 or any(math.isnan(to_number(cell)) for cell in first)
    distinct = len(set(labels)) == len(labels) == len({row.cells[0] for row in rows[1:]})
    if count == width > 1 and headed and distinct:
        above, left = True, True
    elif abs(count - width) <= 1:
        above, left = count > width, count < width
    else:
        return None
    body = rows[above:]
    if any(len(row.cells) != width for row in body) or len(first) < len(body):
        return None
    if width > 3 and all(math.isnan(to_number(row.cells[left])) for row in body):
        return None  # these are row labels, so what they label is not square
    return _Matrix(
        [Row(row.line, row.cells[left:]) for row in body],
        [row.cells[0] for row in body] if left else None,
        first[-len(body) :] if above else None,
    )


def is_matrix(path: Path, rows: list[Row], matrix: _Matrix) -> bool:
    """Whether a square is a matrix, or an edge list that happens to be as long as it is wide."""
    if named_ends(rows[0].cells):
        return False
    if len(rows[-1].cells) > 3:
        return True
    values = np.array([[to_number(cell) for cell in row.cells] for row in matrix.rows])
    symmetric = (values == values.T).all() and not values.diagonal().any()
    if not (symmetric or ((values >= 0) & (values <= 1)).all()):
        return any(to_number(cell) % 1 > 0 for row in rows for cell in row.cells[:2])
    pairs = {frozenset(row.cells[:2]) for row in rows}
    named = all(end and not to_number(end) % 1 > 0 for pair in pairs for end in pair)
    if named and len(pairs) == len(rows) and all(len(pair) == 2 for pair in pairs):
        raise InputError(
            f"{path} could be a list of links or a matrix: set topology.format to edges, "
            "adjacency or weights"
        )
    return True


def read_matrix(
    path: Path, matrix: _Matrix, directed: bool, format: str | None
) -> nx.Graph | Weights:
    values = np.array([[to_number(cell) for cell in row.cells] for row in matrix.rows])
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        line, cells = matrix.rows[i]
        raise InputError(
            f"{path}, line {line}, entry {j + 1}: {shorten(cells[j])!r} is not a finite number. "
            "Write 0 where there is no link"
        )
    labels = matrix.row_names or matrix.column_names
    names = None if labels is None else distinct_nodes(path, labels)
    if matrix.row_names and matrix.column_names:
        above = {cell.casefold(): j for j, cell in enumerate(matrix.column_names)}
        beside = [cell.casefold() for cell in matrix.row_names]
        if odd := sorted(set(above) ^ set(beside)):
            raise InputError(f"{path}: {listing(odd)} must label both a row and a column")
        if beside != [cell.casefold() for cell in matrix.column_names]:
            values = values[:, [above[name] for name in beside]]
    return interpret_matrix(path, values, names, directed, format)


def interpret_matrix(
    path: Path, values: np.ndarray, names: list | None, directed: bool, format: str | None
) -> nx.Graph | Weights:
    """Fractions are weights, and whole numbers are links."""
    if format == "weights" or (format is None and (values % 1).any()):
        return Weights(balance(path, values, directed), names)

    if (values < 0).any() and format is None:
        raise InputError(
            f"{path} has negative entries: write 1 for a link and 0 for none, or set "
            "topology.format=adjacency to make a link of every entry but 0"
        )
    if not np.isin(values, (0, 1)).all():
        note_unused_weights(path)
    linked = values != 0
    if not directed and (linked != linked.T).any():
        if np.triu(linked, 1).any() and np.tril(linked, -1).any():
            i, j = np.argwhere(linked & ~linked.T)[0] + 1
            raise InputError(
                f"{path} is not symmetric: row {i} links to column {j}, but not row {j} to column "
                f"{i}. Correct it, or set topology.directed=true"
            )
        log.warning(f"{path} fills one triangle only: its links are taken to run both ways")
    nodes = names or range(len(values))
    graph = nx.empty_graph(nodes, nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from((nodes[i], nodes[j]) for i, j in np.argwhere(linked))
    return graph
