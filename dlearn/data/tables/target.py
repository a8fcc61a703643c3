"""The target column, as numbers to fit or as classes."""

import logging

import numpy as np

from dlearn.data.dataset import USE_CLASSIFICATION, USE_REGRESSION, Task
from dlearn.data.limits import MAX_CLASSES
from dlearn.data.tables.cells import number_label
from dlearn.data.tables.encode import Values
from dlearn.errors import InputError
from dlearn.files.names import natural_order, near_misses
from dlearn.files.output import listing
from dlearn.transport import Transport

log = logging.getLogger(__name__)

FEW_CLASSES = 20  # whole numbers with no more values than this are taken for classes


def read_target(
    target: Values, task: Task | None, peers: Transport
) -> tuple[np.ndarray, list[str] | None]:
    """The targets, and the names of their classes if they have any."""
    name = f"the target {target.name!r}"
    if target.labels is not None:
        classes = shared_labels(target, peers, MAX_CLASSES, "check data.target")
        if task == "regression":
            raise InputError(f"{name} holds the labels {listing(classes, 5)}: {USE_CLASSIFICATION}")
        targets = target.positions(classes)
    else:
        levels = None if task == "regression" else _levels(target.data, task, peers)
        if levels is None and task == "classification":
            raise InputError(
                f"{name} is continuous: {USE_REGRESSION}. If its values are classes, "
                f"set data.categorical=[{target.name}]"
            )
        if levels is None:
            log.info(f"The target {target.name!r} is read as a continuous quantity")
            return target.data, None
        classes = [number_label(level) for level in levels]
        targets = np.searchsorted(levels, target.data)
    if len(classes) < 2:
        raise InputError(f"{name} is {listing(classes)} in every row: check data.target")
    mapping = ", ".join(
        f"{listing([label])} -> {i}" for i, label in enumerate(classes[:FEW_CLASSES])
    )
    more = ", ..." if len(classes) > FEW_CLASSES else ""
    guessed = task is None and target.labels is None and len(classes) > 2
    advice = f". If it is a quantity, {USE_REGRESSION}" if guessed else ""
    log.info(f"The target {target.name!r} has {len(classes)} classes: {mapping}{more}{advice}")
    return targets.astype(np.int64), classes


def shared_labels(column: Values, peers: Transport, limit: int, remedy: str) -> list[str]:
    """The labels that occur in a text column on any rank, in order."""
    own = column.labels_in_use()
    parts = peers.gather(own if len(own) <= limit else None)
    labels = set().union(*(part or () for part in parts))
    if None in parts or len(labels) > limit:
        raise InputError(
            f"column {column.name!r} has more than the limit of {limit:,} different values, "
            f"such as {listing(own[:3])}; it may be a row id, a date or free text: {remedy}"
        )
    for difference, alike in near_misses(labels).items():
        log.warning(
            f"Column {column.name!r} has values that differ only in {difference}, and they are "
            f"kept apart: {listing(alike)}"
        )
    return natural_order(labels)


def _levels(values: np.ndarray, task: Task | None, peers: Transport) -> list[float] | None:
    """The distinct values, if they can be classes."""
    distinct = np.unique(values)
    counts = peers.gather([len(values), len(distinct), bool((distinct % 1 == 0).all())])
    rows = sum(count for count, _, _ in counts)
    if task is None:
        limit = max(2, min(FEW_CLASSES, rows // 2))
    else:
        limit = max(FEW_CLASSES, min(MAX_CLASSES, rows // 5))
    # The values leave the rank only once the counts allow that they are classes.
    if not all(whole and count <= limit for _, count, whole in counts):
        return None
    levels = sorted(set().union(*peers.gather(distinct.tolist())))
    return levels if len(levels) <= limit else None
