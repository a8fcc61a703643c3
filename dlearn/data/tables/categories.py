"""The labels of a text column, over all ranks."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence

from dlearn.data.tables.encode import Values
from dlearn.errors import InputError
from dlearn.files.names import identity, natural_order, near_misses
from dlearn.files.output import listing

log = logging.getLogger(__name__)


def offer(column: Values, limit: int) -> list[str] | None:
    """What this rank shares: its labels, unless they are too many."""
    own = column.labels_in_use()
    return sorted(own) if len(own) <= limit else None  # The rows' order stays here.


def unite(column: Values, offers: Sequence[list[str] | None], limit: int, remedy: str) -> list[str]:
    """The labels of all ranks, in order. TRUE and True are spelled as on the first that has one."""
    spellings = {identity(label): label for part in reversed(offers) for label in part or ()}
    if None in offers or len(spellings) > limit:
        raise InputError(
            f"column {column.name!r} has more than the limit of {limit:,} different values, such "
            f"as {listing(column.labels_in_use()[:3])}; it may be a row id, a date or free text: "
            f"{remedy}"
        )
    point_out_near_misses(column.name, spellings.values())
    return natural_order(spellings.values())


def point_out_near_misses(name: str, labels: Collection[str]) -> None:
    for difference, alike in near_misses(labels).items():
        log.warning(
            f"Column {name!r} has values that differ only in {difference}, and they are "
            f"kept apart: {listing(alike)}"
        )
