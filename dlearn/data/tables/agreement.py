"""Notices for a site that seems to code a column in its own way, from each site's sums alone.

Populations differ, so each rule asks for more than they usually do. benchmarks/site_notices.py
counts the false notices and the missed faults.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dlearn.data.tables.advice import marking
from dlearn.data.tables.encode import Values
from dlearn.data.tables.guard import Guard
from dlearn.data.tables.origins import Origins
from dlearn.files.output import listing

log = logging.getLogger(__name__)

MIN_VALUES = 10  # with fewer in a column, a site is not compared
MAX_LEVELS = 100
MAX_SUMMARIES = 20_000  # sites x columns
CHANCE = 1e-6  # what is likelier than this may be an accident of sampling

Levels = Mapping[str, list[str]]  # of the columns that are not numbers


def summarise(
    columns: Sequence[Values], levels: Levels, origins: Origins, guard: Guard
) -> dict[str, list[Any]]:
    """By column and own site: the values' count, and their mean and deviation or levels' counts."""
    if len(origins.names) < 2 or len(origins.names) * len(columns) > MAX_SUMMARIES:
        return {}
    least = max(MIN_VALUES, guard.min_rows if guard.crossing else 0)
    places, sites = origins.codes - origins.own.start, len(origins.own)
    summaries = {}
    for column in columns:
        labels = levels.get(column.name)
        if labels is not None and not 0 < len(labels) <= MAX_LEVELS:
            continue
        used = ~column.bad & ~origins.is_test
        site = places[used]
        count = np.bincount(site, minlength=sites)
        if labels is None:
            facts = _moments(column.data[used], site, count)
        else:
            facts = np.zeros((sites, len(labels) + 1))  # Labels that were withheld come last.
            np.add.at(facts, (site, column.positions(labels)[used]), 1)
            facts = facts[:, :-1] * (facts[:, :-1] >= guard.min_count * guard.crossing)
        facts[(count < least) | ~np.isfinite(facts).all(1)] = np.nan
        summaries[column.name] = np.column_stack([count, facts]).tolist()
    return summaries


def compare(
    summaries: Sequence[Mapping[str, list[Any]]], levels: Levels, sites: list[str], target: str
) -> None:
    """`summaries` are by rank."""
    everyone = np.array(sites, dtype=object)
    for column in summaries[0]:
        table = np.array([row for part in summaries for row in part[column]])
        known = ~np.isnan(table[:, 1])
        names, count, facts = everyone[known], table[known, 0], table[known, 1:]
        findings = []
        if known.any() and not table[:, 0].all():
            findings.append(f"{listing(everyone[table[:, 0] == 0])} has no value at all")
        if len(names) > 1 and column not in levels:
            findings += _odd_numbers(column, names, count, *facts.T)
        elif len(names) > 1:
            labels = np.array(levels[column], dtype=object)
            findings += _odd_labels(names, labels, facts, column == target)
        for finding in findings:
            log.warning(f"Sites disagree on column {column!r}: {finding}")


def _moments(values: np.ndarray, site: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Taken about one of each site's own values, so that a constant has a deviation of just 0."""
    anchor = np.zeros(len(count))
    anchor[site] = values
    with np.errstate(all="ignore"):
        mean = anchor + np.bincount(site, values - anchor[site], len(count)) / count
        squares = np.bincount(site, (values - mean[site]) ** 2, len(count))
        return np.column_stack([mean, np.sqrt(squares / count)])


def _odd_numbers(
    column: str, names: np.ndarray, count: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> Iterator[str]:
    varies = deviation > 0
    if 2 * varies.sum() < len(names):  # It describes the site, not the row.
        return
    constants = []
    for site in np.flatnonzero(~varies):
        # By Cantelli's inequality, at most this share of another site's rows has that value.
        shares = 1 / (1 + ((mean[varies] - mean[site]) / deviation[varies]) ** 2)
        # Unless it was filled in with a typical value, about which that bound says nothing.
        filled_in = mean[site] % 1 != 0 or (shares.min() > 0.8 and abs(mean[site]) > 2)
        if filled_in or _never_by_chance(np.median(shares), count[site]):
            constants.append(site)
    if constants:
        values = [f"{value:g}" for value in np.unique(mean[constants])[:5]]
        yield (
            f"{listing(names[constants])} has {' or '.join(values)} in every row, and others vary. "
            "If that stands for a missing value, leave out the column or the site, or set "
            f"{marking(column, values)} and data.missing=impute"
        )
    names, count, mean, deviation = (part[varies] for part in (names, count, mean, deviation))
    odd = _other_scale(mean, deviation)
    if odd is not None:
        odd = _minority(odd, count)
        here, there = (
            f"{np.median(mean[part]):.4g} ± {np.median(deviation[part]):.3g}"
            for part in (odd, ~odd)
        )
        yield (
            f"{listing(names[odd])} has {here} (mean and deviation), against {there} at "
            f"{listing(names[~odd], 3)}. Check the units and the coding"
        )


def _other_scale(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray | None:
    """The sites on one side of a gap that is much wider than the differences on either side."""
    zero_or_one = np.isclose(deviation**2, mean * (1 - mean), rtol=1e-9, atol=0)
    if zero_or_one.any():  # The others may have 1 and 2, but counts may stop at 1 by chance.
        two_valued = (deviation < 0.501).all() or 2 * zero_or_one.sum() > len(mean)
        split = (zero_or_one == (mean < 1)).all() and not zero_or_one.all()
        return zero_or_one if two_valued and split else None
    if len(mean) < 2:
        return None
    size = np.log(np.hypot(mean, deviation))
    order = np.argsort(size)
    cut = int(np.diff(size[order]).argmax()) + 1
    low, high = order[cut - 1 : cut + 1]
    gap = size[high] - size[low]
    if gap < 1.5 * max(np.ptp(size[order[:cut]]), np.ptp(size[order[cut:]])):
        return None
    apart = abs(mean[high] - mean[low]) / (deviation[high] + deviation[low])
    # Another unit stretches the deviation as much as the mean.
    stretched = abs(np.log(deviation[high] / deviation[low]) - gap) < gap / 2
    # A few large values move the sums of a skewed column a long way.
    steady = (deviation[[low, high]] < 3 * np.abs(mean[[low, high]])).all()
    factor = np.exp(gap)
    scaled = (factor > 1.8 and apart > 1.4) or factor > (7 if steady else 20)
    return size > size[low] if apart > 4 or (stretched and scaled) else None


def _odd_labels(
    names: np.ndarray, labels: np.ndarray, counts: np.ndarray, is_target: bool
) -> Iterator[str]:
    names, counts = names[counts.any(1)], counts[counts.any(1)]
    has, rows = counts > 0, counts.sum(1)
    varies = has.sum(1) > 1
    if len(names) < 2 or 2 * varies.sum() < len(names):
        return
    kind = "class" if is_target else "category"

    def contrast(odd: np.ndarray) -> str:
        here, there = has[odd].any(0), has[~odd].any(0)
        own = listing(labels[here if is_target else here & ~there], 6)
        return f"it has {own}, and they have {listing(labels[there], 6)}. Check the coding"

    groups, group = connected_components(sparse.csr_array(has @ has.T))
    if groups > 1:
        if groups <= max(3, len(names) / 2):  # Else they are each site's own, as its wards are.
            odd = group != np.bincount(group, rows + rows.sum()).argmax()
            yield f"{listing(names[odd])} shares no {kind} with the others: {contrast(odd)}"
        return
    shares = counts / rows[:, None]
    alone = (shares * (has.sum(0) == 1)).sum(1)  # the share of labels that no other site has
    odd = (alone >= 0.2) & ((1 - alone).clip(0) ** (rows.sum() - rows) < CHANCE)
    if is_target and (has.sum(1) <= 2).all() and has.any(0).sum() > 2:  # 0 and 1, or 1 and 2
        usual = has[np.argmax((has @ has.T.astype(int) == 2) @ (rows + rows.sum()))]
        odd = has[:, ~usual].any(1)
    if odd.all():
        odd = _minority(np.arange(len(names)) == 0, rows) if len(names) == 2 else ~odd
    if odd.any():
        others = "other classes than the rest" if is_target else "categories that no other has"
        yield f"{listing(names[odd])} has {others}: {contrast(odd)}"
    levels = has.argmax(1)
    constant = ~varies & ~odd & _never_by_chance(shares[varies].max(0)[levels], rows)
    # Sites that keep to different categories, as boys' and girls' schools do, are populations.
    if not is_target and constant.any() and len(set(levels[~varies])) == 1:
        value = listing(labels[levels[constant][:1]])
        yield f"{listing(names[constant])} has {value} in every row, and others vary"


def _never_by_chance(share: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether a value that has this share elsewhere is unlikely to fill a site's rows."""
    return (share < 0.8) & (share**rows < CHANCE)


def _minority(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mask or its complement, whichever has fewer sites, or else fewer rows."""
    return min(mask, ~mask, key=lambda part: (part.sum(), rows[part].sum(), part[0]))
