"""Edge lists."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.names import is_plain_number, near_misses
from dlearn.files.output import listing
from dlearn.topology.files.nodes import note_unused_weights, to_nodes
from dlearn.topology.files.rows import MISSING, OR_NEIGHBOURS, Row, not_square, to_number

log = logging.getLogger(__name__)

_COORDINATE = re.compile(r"lat(itude)?|lon(g|gitude)?|lng")
_NOT_A_NODE = re.compile(r"|id|index|no|nr|row|unnamed.*|(edge|link)([ _.]?id)?|weight|cost|length")
_SOURCE = re.compile(r"(source|src|from|start|origin|sender|tail|von)([ _.]?(node|id|name))*")
_TARGET = re.compile(
    r"(target|dst|dest|destination|to|end|receiver|head|nach)([ _.]?(node|id|name))*"
)


def read_edges(
    path: Path, rows: list[Row], directed: bool, insist: bool, header: list[str] | None = None
) -> nx.Graph:
    """`insist` allows further columns of any kind. Without `header`, the first row may be one."""
    if header is None:
        header = rows[0].cells if _has_header(path, rows) else []
        rows = rows[bool(header) :]
    header = [cell.casefold() for cell in header]
    if not rows:
        raise InputError(f"{path} holds no links below its header")
    source, target = named_ends(header) or _likely_ends(header)
    width = len(header or rows[0].cells)
    if not named_ends(header):
        _refuse_coordinates(path, header, rows, (source, target))
    if width > 3 and not (insist or named_ends(header)):
        raise not_square(path, rows)
    weight = 2 if width == 3 and not header else None
    if "weight" in header:
        weight = header.index("weight")
    links: list[tuple[str, str, bool]] = []
    for line, cells in rows:
        ends = [cells[end] if end < len(cells) else "" for end in (source, target)]
        ragged = len(cells) > width if header else len(cells) != width
        if (
            ragged
            or any(map(MISSING.fullmatch, ends))
            or any(to_number(end) % 1 > 0 for end in ends)
        ):
            raise InputError(
                f"{path}, line {line}: {listing(cells, 5)} is not one link like the others. Write "
                "two nodes on each line, with a comma between them if their names hold spaces"
                + (OR_NEIGHBOURS if ragged else "")
            )
        strength = 1.0 if weight is None or weight >= len(cells) else to_number(cells[weight])
        if math.isnan(strength) and not (header or insist):
            raise InputError(
                f"{path}, line {line}: {cells[2]!r} is not a weight. Put a comma between names "
                "that hold spaces, or set topology.format=edges to use the first two columns alone"
            )
        links.append((ends[0], ends[1], strength != 0))
    if width > 2 and (weight is not None or (source, target) == (0, 1)):
        note_unused_weights(path)
    names = list(dict.fromkeys(end for link in links for end in link[:2]))
    node = dict(zip(names, to_nodes(names), strict=True))
    if halves := [name for name in names if re.fullmatch(r"[(\[][^)\]]*|\(.*\([^)]*", name)]:
        raise InputError(
            f"{path} has nodes such as {listing(halves, 2)}, which look like parts of a tuple. "
            "Put double quotes round each node, or number the nodes"
        )
    for difference, alike in near_misses(names).items():
        log.warning(f"{path}: {listing(alike)} differ only in {difference}, and are separate nodes")
    words = [name for name in names if not is_plain_number(name)]
    if 0 < 2 * len(words) < len(names):
        log.warning(f"{path}: the nodes are numbers, except {listing(words)}")
    graph = nx.empty_graph(node.values(), nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from((node[u], node[v]) for u, v, linked in links if linked)
    return graph


def _refuse_coordinates(
    path: Path, header: list[str], rows: list[Row], ends: tuple[int, int]
) -> None:
    """Positions come two or three to a line, often after a name, and so pass for links."""
    rows = rows[:200]
    if any(math.isnan(to_number(cell)) for row in rows for cell in row.cells[-2:]):
        return
    fractions = sum(
        any(to_number(row.cells[end]) % 1 > 0 for end in ends if end < len(row.cells))
        for row in rows
    )
    named = sum(_COORDINATE.fullmatch(name) is not None for name in header) == 2
    # Fractions in many columns, or in a square, are more likely a damaged weight matrix.
    narrow = len(rows[0].cells) <= min(4, len(rows) - 1)
    if named or (narrow and fractions >= max(2, len(rows) / 5)):
        raise InputError(
            f"{path} looks like a list of coordinates, not of links. Choose which points are "
            "linked, for example with networkx.random_geometric_graph(n, radius, pos=points), "
            "and save that with networkx.write_edgelist"
        )
    if header[1:3] == ["x", "y"]:
        log.warning(f"{path}: x and y are read as the two ends of a link, not as coordinates")


def _likely_ends(header: Sequence[str]) -> tuple[int, int]:
    """The first two columns that are not a row number or a weight."""
    ends = [index for index, name in enumerate(header) if not _NOT_A_NODE.fullmatch(name)]
    return (ends[0], ends[1]) if len(ends) > 1 else (0, 1)


def named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    """Where a header puts the source and the target, if it uses such words."""
    source, target = (
        next((i for i, cell in enumerate(cells) if word.fullmatch(cell.casefold())), None)
        for word in (_SOURCE, _TARGET)
    )
    return None if source is None or target is None else (source, target)


def _has_header(path: Path, rows: list[Row]) -> bool:
    line, first = rows[0]
    if len(first) > 2 and first[0].casefold() in ("", "id", "index"):
        return True
    nodes = {cell for row in rows[1:] for cell in row.cells[:2]}
    if nodes.intersection(first[:2]):
        return False
    if named_ends(first) or not nodes:
        return named_ends(first) is not None
    if any(map(is_plain_number, first[:2])):
        return False
    stems = {re.sub(r"[ _.-]?[12abij]$", "", cell.casefold()) for cell in first[:2]}
    stem = stems.pop()
    paired = not stems and len(stem) > 1 and not any(n.casefold().startswith(stem) for n in nodes)
    weighted = (
        len(first) > 2 and math.isnan(to_number(first[2])) and is_plain_number(rows[1].cells[-1])
    )
    if paired or weighted or first[:2] == ["u", "v"] or all(map(is_plain_number, nodes)):
        return True
    log.warning(
        f"{path}, line {line}: {listing(first[:2])} is read as a link. If it is a header, "
        "start the line with #"
    )
    return False
