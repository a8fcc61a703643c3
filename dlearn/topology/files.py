"""Graphs from files: edge lists, adjacency and weight matrices, GraphML and GML."""

from __future__ import annotations

import csv
import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from dlearn.errors import InputError
from dlearn.text import (
    clean,
    is_plain_number,
    listing,
    read_bytes,
    reading,
    shorten,
    to_utf8,
)

log = logging.getLogger(__name__)

FORMATS = ("edges", "adjacency", "weights")
EXACT = 1e-14
# Rounding explains an imbalance of one last digit per entry, kept within these bounds.
LEAST_SLACK, MOST_SLACK = 1e-3, 0.05

# A comment, or networkx's {attributes}; but not a spreadsheet's #REF!
_COMMENT = re.compile(r'^\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//).*|\s#\s.*|\s\{.*\}\s*$')
_ARROW = re.compile(r"\s*(?:<->|-?->|→|--)\s*|\s-\s")
_MISSING = re.compile(r"NaN|nan|[nN]/[aA]|NULL|null|-?inf|\?|#.+|")
_SOURCE = re.compile(r"(source|src|from|start|origin|sender|tail|von)([ _.]?(node|id|name))*")
_TARGET = re.compile(
    r"(target|dst|dest|destination|to|end|receiver|head|nach)([ _.]?(node|id|name))*"
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Matrix(NamedTuple):
    rows: list[_Row]  # without their labels
    row_names: list[str] | None
    column_names: list[str] | None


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
    content = read_bytes(path)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf-?(?:8|16))([\w-]+)", content, re.I)
    text = to_utf8(path, content, declared[1].decode() if declared else None).decode()
    if text.lstrip().startswith("<") or re.search(r"(?m)^[ \t]*graph\s*\[", text):
        graph = _read_markup(path, text)
        return graph.to_directed() if directed else graph

    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), start=1)]
    rows, arrows = _split(path, [(n, line) for n, line in lines if line.strip(' \t,;|"')])
    matrix = None if format == "edges" or arrows else _as_matrix(rows)
    if format is None and matrix is not None and not _is_matrix(path, rows, matrix):
        matrix = None
    if matrix is not None:
        return _read_matrix(path, matrix, directed, format)
    if format in ("adjacency", "weights"):
        raise _not_square(path, rows)
    return _read_edges(path, rows, directed or arrows == "directed", insist=format == "edges")


def _read_markup(path: Path, text: str) -> nx.Graph:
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
        _note_unused_weights(path)
    node = dict(zip(graph, _distinct_nodes(path, names), strict=True))
    plain = nx.empty_graph(node.values(), nx.DiGraph if graph.is_directed() else nx.Graph)
    plain.add_edges_from((node[u], node[v]) for u, v, w in graph.edges(data="weight") if w != 0)
    return plain


def _split(path: Path, lines: list[tuple[int, str]]) -> tuple[list[_Row], str | None]:
    """The lines' cells, below any title; and "directed" or "undirected" if arrows join them."""
    if lines and re.fullmatch(r'"?sep=."?', lines[0][1]):
        lines = lines[1:]
    if not lines:
        raise InputError(f"{path} holds no links: write two nodes on each line")
    sample = [line for _, line in lines[-50:]]

    def usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in sample) > len(sample)

    delimiter = next((d for d in "\t;|," if usual(re.escape(d))), " ")
    if delimiter == "," and usual(r"\d,\d+ +\d"):  # decimal commas between spaces
        delimiter = " "
    arrows = None
    if delimiter == " " and usual(_ARROW.pattern):
        arrows = "directed" if usual(r"(?<!<)->|→") else "undirected"
    rows = []
    for number, line in lines:
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        with reading(path, "a list of links"):
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            cells = [clean(cell) for cell in (_ARROW.split(line) if arrows else next(reader))]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
        if arrows == "directed" and re.search("<->|--", line):
            rows.append(_Row(number, cells[::-1]))
    if rows and not any(row.cells[0] for row in rows):  # a spreadsheet's empty margin
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    if not rows:
        raise InputError(f"{path} holds no links: write two nodes on each line")
    return _below_title(path, rows), arrows


def _below_title(path: Path, rows: list[_Row]) -> list[_Row]:
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    start = next(index for index, row in enumerate(rows) if len(row.cells) == width)
    names = {cell for row in rows[start:] for cell in row.cells[:2]} if start else set()
    for index, (line, cells) in enumerate(rows[:start]):
        if names.intersection(cells) or all(map(is_plain_number, cells)):
            return rows[index:]
        log.warning(f"{path}, line {line}: {shorten(' '.join(cells))!r} is taken for a title")
    return rows[start:]


def _read_edges(path: Path, rows: list[_Row], directed: bool, insist: bool) -> nx.Graph:
    header = [cell.casefold() for cell in rows[0].cells] if _has_header(path, rows) else []
    rows = rows[bool(header) :]
    if not rows:
        raise InputError(f"{path} holds no links below its header")
    source, target = _named_ends(header) or (0, 1)
    width = len(header or rows[0].cells)
    if width > 3 and not (insist or _named_ends(header)):
        raise _not_square(path, rows)
    weight = header.index("weight") if "weight" in header else None if header or width != 3 else 2
    links: list[tuple[str, str, bool]] = []
    for line, cells in rows:
        ends = [cells[end] if end < len(cells) else "" for end in (source, target)]
        ragged = len(cells) > width if header else len(cells) != width
        if (
            ragged
            or any(map(_MISSING.fullmatch, ends))
            or any(_number(end) % 1 > 0 for end in ends)
        ):
            raise InputError(
                f"{path}, line {line}: {listing(cells, 5)} is not one link like the others. Write "
                "two nodes on each line, with a comma between them if their names hold spaces"
            )
        strength = 1.0 if weight is None or weight >= len(cells) else _number(cells[weight])
        if math.isnan(strength) and not (header or insist):
            raise InputError(
                f"{path}, line {line}: {cells[2]!r} is not a weight. Put a comma between names "
                "that hold spaces, or set topology.format=edges to use the first two columns alone"
            )
        links.append((ends[0], ends[1], strength != 0))
    if width > 2:
        _note_unused_weights(path)
    names = list(dict.fromkeys(end for link in links for end in link[:2]))
    node = dict(zip(names, _nodes(names), strict=True))
    spellings = Counter(name.casefold() for name in names)
    if alike := [name for name in names if spellings[name.casefold()] > 1]:
        log.warning(f"{path}: {listing(alike)} differ only in letter case, and are separate nodes")
    words = [name for name in names if not is_plain_number(name)]
    if 0 < 2 * len(words) < len(names):
        log.warning(f"{path}: the nodes are numbers, except {listing(words)}")
    graph = nx.empty_graph(node.values(), nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from((node[u], node[v]) for u, v, linked in links if linked)
    return graph


def _named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    """Where a header puts the source and the target, if it uses such words."""
    source, target = (
        next((i for i, cell in enumerate(cells) if word.fullmatch(cell.casefold())), None)
        for word in (_SOURCE, _TARGET)
    )
    return None if source is None or target is None else (source, target)


def _has_header(path: Path, rows: list[_Row]) -> bool:
    line, first = rows[0]
    nodes = {cell for row in rows[1:] for cell in row.cells[:2]}
    if nodes.intersection(first[:2]):
        return False
    if _named_ends(first) or not nodes:
        return _named_ends(first) is not None
    if any(map(is_plain_number, first[:2])):
        return False
    stems = {re.sub(r"[ _.-]?[12abij]$", "", cell.casefold()) for cell in first[:2]}
    stem = stems.pop()
    paired = not stems and len(stem) > 1 and not any(n.casefold().startswith(stem) for n in nodes)
    weighted = (
        len(first) > 2 and math.isnan(_number(first[2])) and is_plain_number(rows[1].cells[-1])
    )
    if paired or weighted or first[:2] == ["u", "v"] or all(map(is_plain_number, nodes)):
        return True
    log.warning(
        f"{path}, line {line}: {listing(first[:2])} is read as a link. If it is a header, "
        "start the line with #"
    )
    return False


def _as_matrix(rows: list[_Row]) -> _Matrix | None:
    """The rows as a square, with or without labels above it and to its left."""
    first, count, width = rows[0].cells, len(rows), len(rows[-1].cells)
    # Labels above and to the left differ from each other, and include a word or an empty corner.
    labels = first if len(first) == width - 1 else first[1:]
    headed = len(first) == width - 1 or any(math.isnan(_number(cell)) for cell in first)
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
    if width > 3 and all(math.isnan(_number(row.cells[left])) for row in body):
        return None  # these are row labels, so what they label is not square
    return _Matrix(
        [_Row(row.line, row.cells[left:]) for row in body],
        [row.cells[0] for row in body] if left else None,
        first[-len(body) :] if above else None,
    )


def _is_matrix(path: Path, rows: list[_Row], matrix: _Matrix) -> bool:
    """Whether a square is a matrix, or an edge list that happens to be as long as it is wide."""
    if _named_ends(rows[0].cells):
        return False
    if len(rows[-1].cells) > 3:
        return True
    values = np.array([[_number(cell) for cell in row.cells] for row in matrix.rows])
    symmetric = (values == values.T).all() and not values.diagonal().any()
    if not (symmetric or ((values >= 0) & (values <= 1)).all()):
        return any(_number(cell) % 1 > 0 for row in rows for cell in row.cells[:2])
    pairs = {frozenset(row.cells[:2]) for row in rows}
    named = all(end and not _number(end) % 1 > 0 for pair in pairs for end in pair)
    if named and len(pairs) == len(rows) and all(len(pair) == 2 for pair in pairs):
        raise InputError(
            f"{path} could be a list of links or a matrix: set topology.format to one of "
            + ", ".join(FORMATS)
        )
    return True


def _read_matrix(
    path: Path, matrix: _Matrix, directed: bool, format: str | None
) -> nx.Graph | tuple[np.ndarray, list | None]:
    values = np.array([[_number(cell) for cell in row.cells] for row in matrix.rows])
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        line, cells = matrix.rows[i]
        raise InputError(
            f"{path}, line {line}, entry {j + 1}: {shorten(cells[j])!r} is not a finite number. "
            "Write 0 where there is no link"
        )
    labels = matrix.row_names or matrix.column_names
    names = None if labels is None else _distinct_nodes(path, labels)
    if matrix.row_names and matrix.column_names:
        above = {cell.casefold(): j for j, cell in enumerate(matrix.column_names)}
        beside = [cell.casefold() for cell in matrix.row_names]
        if odd := sorted(set(above) ^ set(beside)):
            raise InputError(f"{path}: {listing(odd)} must label both a row and a column")
        if beside != [cell.casefold() for cell in matrix.column_names]:
            values = values[:, [above[name] for name in beside]]
    if format == "weights" or (format is None and (values % 1).any()):
        return _balance(path, values, directed), names

    if (values < 0).any():
        raise InputError(f"{path} has negative entries: write 1 for a link and 0 for none")
    if not np.isin(values, (0, 1)).all():
        _note_unused_weights(path)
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


def _balance(path: Path, typed: np.ndarray, directed: bool) -> np.ndarray:
    """Undo the rounding in a weight matrix, since the least imbalance would bias the answer."""
    digits = next((d for d in range(8) if np.abs(typed - typed.round(d)).max() < EXACT), 8)
    fault = {}
    for axis, kind in enumerate(["column", "row"]):
        slack = np.clip(np.count_nonzero(typed, axis) * 10.0**-digits, LEAST_SLACK, MOST_SLACK)
        sums = typed.sum(axis)
        for index in np.flatnonzero(np.abs(sums - 1) > slack + EXACT)[:1]:
            fault[kind] = f"{kind} {index + 1} sums to {sums[index]:.6g}"
    weights = None if fault else _doubly_stochastic(typed)
    if weights is None and directed and "column" not in fault:
        weights = typed / typed.sum(0)
    if weights is None:
        cause = fault.get("column") or fault.get("row") or "no small change keeps its zeros"
        remedy = {
            "row": "set topology.directed=true to use it with algorithm=push_diging",
            "column": "transpose it for topology.directed=true",
        }.get(" and ".join(fault), "correct it")
        raise InputError(
            f"{path} is not a doubly stochastic weight matrix, even allowing for rounding: "
            f"{cause}. Either {remedy}, or set topology.format=adjacency to use only its links"
        )
    change = np.abs(weights - typed).max()
    if change > EXACT:
        log.warning(f"{path}: the weights were changed by at most {change:.2g} to sum exactly to 1")
    return weights


def _doubly_stochastic(typed: np.ndarray) -> np.ndarray | None:
    """Add |w_ij|·(r_i + c_j) to each weight, so that rows and columns sum to one; or None."""
    n, size = len(typed), sparse.csr_array(np.abs(typed))
    system = sparse.block_array(
        [[sparse.diags_array(size.sum(1)), size], [size.T, sparse.diags_array(size.sum(0))]]
    )
    system = (system + 1e-12 * sparse.eye_array(2 * n)).tocsr()  # r + t, c - t would do as well
    weights, symmetric = typed, (typed == typed.T).all()
    for _ in range(6):
        deficit = 1 - np.concatenate([weights.sum(1), weights.sum(0)])
        if np.abs(deficit).max() <= EXACT:
            return weights if (np.abs(weights - typed) <= np.abs(typed) / 2).all() else None
        shift, _ = cg(system, deficit, rtol=1e-8, atol=EXACT / 10)
        weights = weights + np.abs(typed) * (shift[:n, None] + shift[n:])
        if symmetric:
            weights = (weights + weights.T) / 2
    return None


def _number(cell: str) -> float:
    """A cell such as 0.25, 0,25, 25% or 1/4 as a number; NaN for anything else."""
    if is_plain_number(cell):
        return float(cell)
    cell = cell.replace(",", ".").replace("−", "-").replace("%", "/100")
    top, slash, bottom = map(str.strip, cell.partition("/"))
    if is_plain_number(top) and (not slash or (is_plain_number(bottom) and float(bottom))):
        return float(top) / float(bottom or 1)
    return math.nan


def _nodes(names: list[str]) -> list[Any]:
    """Integers if all the names are, so that node 10 sorts after node 9."""
    if all(is_plain_number(name) and float(name).is_integer() for name in names):
        return [int(name) if name.isdecimal() else int(float(name)) for name in names]
    return names


def _distinct_nodes(path: Path, names: list[str]) -> list[Any]:
    nodes = _nodes(names)
    if repeated := [node for node, count in Counter(nodes).items() if count > 1 or node == ""]:
        raise InputError(
            f"{path} has the repeated or empty node name {listing(repeated)}. Name each node once; "
            "a matrix without names needs as many rows as columns"
        )
    return nodes


def _note_unused_weights(path: Path) -> None:
    log.warning(
        f"{path}: only which nodes are linked is used, and a weight of 0 is no link. "
        "To choose the mixing weights yourself, give a weight matrix"
    )


def _not_square(path: Path, rows: list[_Row]) -> InputError:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    odd = next((row for row in rows[1:] + rows[:1] if len(row.cells) != width), None)
    shape = f"it has {len(rows)} rows of {width} entries"
    if odd is not None:
        shape = f"line {odd.line} has {len(odd.cells)} entries where others have {width}"
    return InputError(
        f"{path} is not a square matrix: {shape}. If its first two columns are links, "
        "set topology.format=edges"
    )
