"""Graphs in NumPy, SciPy, MATLAB and Matrix Market files."""

from __future__ import annotations

import logging
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse

from dlearn.errors import InputError
from dlearn.files.arrays import Array, list_arrays
from dlearn.files.formats import File, Format
from dlearn.files.output import listing
from dlearn.topology.files.balance import MOST_SLACK, balance
from dlearn.topology.files.edges import read_edges
from dlearn.topology.files.matrices import Weights, interpret_matrix
from dlearn.topology.files.nodes import check_node_count, note_unused_weights
from dlearn.topology.files.rows import Row

log = logging.getLogger(__name__)

_NAMES = ("a", "adj", "adjacency", "w", "weights", "network", "edges", "edge_index")
MAX_BALANCED = 2_000  # nodes of a sparse weight matrix that is made dense to be repaired


def read_arrays(file: File, directed: bool, format: str | None) -> nx.Graph | Weights:
    path = file.path
    array = _choose(path, list_arrays(file))
    count, width = array.shape
    from_one = file.format is Format.MATRIX_MARKET  # whose entries also read as a list of links
    if count != width and (array.is_sparse or from_one):
        raise _not_square(path, array.shape)
    if count == width:
        check_node_count(path, count)
    names = list(range(1, count + 1)) if from_one else None
    read = _read_sparse if array.is_sparse else read_dense
    return read(path, array.load(), directed, format, names)


def _choose(path: Path, arrays: dict[str, Array]) -> Array:
    matrices = [name for name, a in arrays.items() if len(a.shape) == 2 and min(a.shape) > 1]
    named = [name for name in matrices if name.rpartition(".")[2].lower() in _NAMES]
    if len(named or matrices) != 1:
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"{path} holds {shapes}: save one matrix, or name the graph's A")
    chosen = (named or matrices)[0]
    if len(matrices) > 1:
        log.warning(f"{path}: of the matrices {listing(matrices)}, the graph is {chosen!r}")
    return arrays[chosen]


def read_dense(
    path: Path, values: np.ndarray, directed: bool, format: str | None, names: list | None = None
) -> nx.Graph | Weights:
    """A square matrix, or links in rows or, as PyTorch Geometric keeps them, in columns."""
    if values.ndim != 2 or values.size == 0:
        raise _not_square(path, values.shape)
    count, width = values.shape
    if count == width and format != "edges" and values.dtype.kind in "biufc":
        return interpret_matrix(path, _real(path, values), names, directed, format)
    links = values.T if count == 2 < width else values
    if links.shape[1] not in (2, 3) or format not in (None, "edges"):
        raise _not_square(path, values.shape)
    rows = [Row(line, cells) for line, cells in enumerate(links.astype(str).tolist(), start=1)]
    return read_edges(path, rows, directed, insist=True, header=[])


def _read_sparse(
    path: Path, matrix: sparse.coo_array, directed: bool, format: str | None, names: list | None
) -> nx.Graph | Weights:
    """Collections keep matrices of every sort, so any entry is a link unless they are weights."""
    matrix = sparse.coo_array((_real(path, matrix.data), (matrix.row, matrix.col)), matrix.shape)
    count, values = matrix.shape[0], matrix.data
    stochastic = any(abs(matrix.sum(axis) - 1).max() <= MOST_SLACK for axis in (0, 1))
    if format == "weights" or (format is None and stochastic and (values % 1).any()):
        if count > MAX_BALANCED:
            return Weights(matrix.tocsr(), names)
        return Weights(balance(path, matrix.toarray(), directed), names)

    if (values != 1).any():
        note_unused_weights(path)
    nodes = names or range(count)
    links = {(nodes[i], nodes[j]) for i, j in np.column_stack(matrix.nonzero()).tolist()}
    if not directed and any((v, u) not in links for u, v in links):
        log.warning(
            f"{path} is not symmetric, and its links are taken to run both ways. "
            "To keep their direction, set topology.directed=true"
        )
    graph = nx.empty_graph(nodes, nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from(links)
    return graph


def _real(path: Path, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{path} has entries that are not finite: write 0 where there is no link")
    if values.dtype.kind == "c":
        note_unused_weights(path)
        values = values != 0
    return values.astype(np.float64)


def _not_square(path: Path, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{path} holds an array of shape {shape}: a graph needs a square matrix of numbers, or "
        "a dense array with two nodes in each row"
    )
