"""Brings all agents' rows to one rank, which needs little more memory than the result."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from dlearn.engine.stored_state import Rows
from dlearn.modules import map_nested
from dlearn.tensors import from_bytes, inner_tensors, to_bytes
from dlearn.transport.channel import Channel

PIECE_BYTES = 2**19  # A larger tensor follows its outline, in messages of this size.


def collect_rows(rows: Rows, channel: Channel, to: int) -> Rows | None:
    """On rank `to`, a copy on the host of every rank's rows, joined. Every rank must call it."""
    transport = channel.placement.transport
    own, large = _outline(rows)
    outlines = [from_bytes(part) for part in transport.collect(to_bytes(own), to)]
    if transport.rank != to:
        for number, piece in enumerate(_pieces(large)):
            channel.exchange(number, {}, {to: piece.to(channel.device)}, "consolidate_state_dict()")
        return None

    ranks = [rank for rank in range(transport.size) if channel.placement.agents_of(rank)]
    if len(outlines) > len(ranks):  # Lost ranks have empty places.
        outlines = [outlines[rank] for rank in ranks]
    joined, gaps = _make_room(outlines)
    others = dict(zip(ranks, gaps, strict=True))
    for gap, tensor in zip(others.pop(to), large, strict=True):
        gap.copy_(tensor)
    for number, pieces in enumerate(zip_longest(*map(_pieces, others.values()))):
        due = {rank: one for rank, one in zip(others, pieces, strict=True) if one is not None}
        inboxes = {rank: torch.empty_like(one, device=channel.device) for rank, one in due.items()}
        channel.exchange(number, inboxes, {}, "consolidate_state_dict()")
        for rank, piece in due.items():
            piece.copy_(inboxes[rank])
    return joined


def _outline(rows: Rows) -> tuple[Rows, list[Tensor]]:
    """The rows with a meta tensor in place of each large one; and those."""
    large: list[Tensor] = []

    def outlined(leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        if inner_tensors(leaf):
            return leaf
        leaf = leaf.detach()
        if leaf.layout is torch.strided and leaf.nbytes > PIECE_BYTES:
            large.append(leaf)
            return torch.empty(leaf.shape, dtype=leaf.dtype, device="meta")
        return leaf.cpu().clone()  # A view would be saved with all that it is a part of.

    return map_nested(outlined, dict(sorted(rows.items()))), large


def _make_room(outlines: list[Rows]) -> tuple[Rows, list[list[Tensor]]]:
    """The joined rows, and for each rank the places of its large tensors in them."""
    joined: Rows = {}
    gaps: list[list[Tensor]] = [[] for _ in outlines]

    def filled(rank: int, entries: list[Any]) -> list[Any]:
        def real(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and leaf.is_meta:
                gaps[rank].append(leaf := torch.empty_like(leaf, device="cpu"))
            return leaf

        return map_nested(real, entries)

    for name, first in outlines[0].items():
        parts = [outline[name] for outline in outlines]
        if not isinstance(first, Tensor):
            joined[name] = [one for rank, part in enumerate(parts) for one in filled(rank, part)]
            continue
        heights = list(map(len, parts))
        joined[name] = torch.empty(sum(heights), *first.shape[1:], dtype=first.dtype)
        for own, place, part in zip(gaps, joined[name].split(heights), parts, strict=True):
            if part.is_meta:
                own.append(place)
            else:
                place.copy_(part)
    return joined, gaps


def _pieces(tensors: list[Tensor]) -> Iterator[Tensor]:
    """Views of their bytes, if they are contiguous."""
    for tensor in tensors:
        yield from tensor.resolve_conj().reshape(-1).view(torch.uint8).split(PIECE_BYTES)
