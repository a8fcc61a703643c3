"""A first line that counts the nodes and links, and is not one of them."""

from __future__ import annotations

import logging
from pathlib import Path

from dlearn.topology.files.nodes import to_nodes
from dlearn.topology.files.rows import Row

log = logging.getLogger(__name__)


def without_size(rows: list[Row]) -> list[Row]:
    """The rows of a matrix, without a line above them that says n, or n n."""
    first, size = rows[0].cells, len(rows) - 1
    is_size = set(first) == {str(size)} and len(first) <= 2 < len(rows[-1].cells) == size
    return rows[1:] if is_size else rows


def without_counts(path: Path, rows: list[Row], insist: bool) -> list[Row]:
    """The rows of an edge list, without counts above them. A doubtful line stays, with a notice."""
    stacked = len(rows) > 2 and len(rows[0].cells) == len(rows[1].cells) == 1
    head, body = rows[: 1 + stacked], rows[1 + stacked :]
    cells = [cell for row in head for cell in row.cells]
    if len(body) < 2 or len(cells) > 3 or not all(cell.isdecimal() for cell in cells):
        return rows
    counts = [int(cell) for cell in cells]
    nodes = set(to_nodes(list({cell for row in body for cell in row.cells[:2]})))
    links = (len(body), len(body) / 2)  # each link may be listed from both ends
    if len(counts) == 3 and counts[0] == counts[1]:  # rows, columns and entries
        del counts[0]
    if len(counts) == 1:
        claimed = len(nodes) if counts[0] in (len(nodes), *links) else None
    elif len(counts) == 2:
        pairs = [(n, m) for n, m in (counts, counts[::-1]) if m in links and n >= len(nodes)]
        claimed = min(pairs)[0] if pairs else None
    else:
        claimed = None
    if claimed is None:
        return rows

    place = f"{path}, line {head[0].line}: {' '.join(cells)!r}"
    could_be_link = len(head[0].cells) == len(body[0].cells)
    adds_node = not nodes.issuperset(to_nodes(cells[:2]) if _numbered(nodes) else cells[:2])
    if could_be_link and (insist or claimed > len(nodes) or not adds_node):
        if adds_node or cells[0] != cells[1]:  # otherwise it changes nothing
            log.warning(
                f"{place} is read as a link. If it counts the nodes and links, start it with #"
            )
        return rows
    unlinked = f", though only {len(nodes):,} nodes have a link" if claimed > len(nodes) else ""
    remedy = ". If it is a link, set topology.format=edges" if could_be_link else ""
    log.warning(f"{place} is taken to count the nodes or links{unlinked}{remedy}")
    return body


def _numbered(nodes: set) -> bool:
    return isinstance(next(iter(nodes)), int)
