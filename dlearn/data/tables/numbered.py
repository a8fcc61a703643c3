"""The columns of a sparse matrix, which are named by number: x0, x1, ..."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Sequence

from dlearn.errors import InputError
from dlearn.files.output import listing

log = logging.getLogger(__name__)

_NAME = re.compile(r"x(0|[1-9][0-9]{0,17})", re.IGNORECASE)
_RENUMBER = (
    "Number the features alike. If both do count from 0, say so by writing 0:0 before the other "
    "pairs on one line of"
)


def names_of(numbers: Iterable[int]) -> list[str]:
    return [f"x{number}" for number in numbers]


def number_of(name: str) -> int | None:
    return int(name[1:]) if _NAME.fullmatch(name) else None


def span_of(names: Iterable[str]) -> range:
    """From the lowest to the highest number among the names."""
    numbers = [number for number in map(number_of, names) if number is not None]
    return range(min(numbers), max(numbers) + 1) if numbers else range(0)


def check_against_training(path: object, own: range, training: range) -> None:
    """A LIBSVM file does not say whether it counts from 0 or from 1. Only an index 0 shows it."""
    if not own or not training or (own.start == 0) == (training.start == 0):
        return
    new, old = (str(path), own), ("the training data", training)
    (with_zero, lower), (without, upper) = (new, old) if own.start == 0 else (old, new)
    cause = (
        f"{with_zero} counts its features from 0 (indices 0 to {lower[-1]}), but {without} seems "
        f"to count from 1 (indices up to {upper[-1]}, and no 0)"
    )
    if upper.stop == lower.stop + 1:
        raise InputError(f"{cause}, which shifts every feature. {_RENUMBER} {without}")
    log.warning(f"Check the indices: {cause}. If so, every feature is shifted by one")


def check_among_files(spans: Sequence[tuple[str, range]]) -> None:
    """Only a warning, since an agent's rows may well lack the first and the last feature."""
    with_zero = [path for path, span in spans if span.start == 0]
    without = [path for path, span in spans if span.start > 0]
    if with_zero and without:
        log.warning(
            f"Features are counted from 0 in {listing(with_zero, 3)}, but there is no index 0 in "
            f"{listing(without, 3)}. If those count from 1, their features are shifted by one and "
            f"the model will be wrong. {_RENUMBER} each"
        )
