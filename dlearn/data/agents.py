"""The order of agents that the data names."""

import logging
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from dlearn.errors import InputError
from dlearn.files.names import is_plain_number, name_key, natural_order
from dlearn.files.output import listing

log = logging.getLogger(__name__)


def line_up(names: Iterable[str], nodes: Sequence[Any] | None) -> list[str]:
    """`names` in agent order: that of the graph's nodes, or else sorted."""
    names = natural_order(names)
    if nodes is None:
        return names
    labels = [str(node) for node in nodes]
    if sorted(labels) == sorted(names):
        return labels
    ids = [str(int(node)) for node in nodes if isinstance(node, int)]  # Labels may hide them.
    if sorted(ids) == sorted(names):
        return ids
    by_key = {_key(name): name for name in names}
    keys = [_key(label) for label in labels]
    if len(by_key) == len(names) and sorted(keys) == sorted(by_key):
        return [by_key[key] for key in keys]
    if len(labels) == len(names) and set(labels) == {str(i) for i in range(len(labels))}:
        log.warning(
            "The graph numbers its nodes 0, 1, ..., so they are taken to be the agents in sorted "
            f"order: {listing(names)}. Name the nodes to choose another order."
        )
        return [names[int(label)] for label in labels]
    exact, known = set(labels), set(keys)
    only_data = [
        name
        for name in names
        if name not in exact and (_key(name) not in known or by_key[_key(name)] != name)
    ]
    only_graph = [label for label in labels if _key(label) not in by_key]
    raise InputError(
        f"the data's {len(names)} agents do not match the graph's {len(labels)} nodes. "
        f"Only in the data: {listing(only_data)}. Only in the graph: {listing(only_graph)}. "
        "Give each agent the same name in both"
    )


def _key(name: str) -> str:
    """The same for Oslo and OSLO, and for 7, 07 and 7.0."""
    key = name_key(name)
    return str(Decimal(key).normalize()) if is_plain_number(key) and "e" not in key else key
