"""Which agent holds each row, and which rows are held out for testing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlearn.data.peers import SiteError
from dlearn.errors import InputError, check_number

REGRESSION_BINS = 10


def assign(
    targets: np.ndarray, agents: int, partition: Mapping[str, Any], rng: np.random.Generator
) -> np.ndarray:
    """Each row's agent. Every agent gets at least one row."""
    if agents > len(targets):
        raise SiteError(
            f"{agents:,} agents cannot share {len(targets):,} training rows: "
            "lower agents or data.test_fraction"
        )
    order = rng.permutation(len(targets))
    owners = np.empty(len(targets), dtype=np.int64)
    match partition["name"]:
        case "iid":
            owners[order] = deal(len(targets), agents)
        case "sorted":
            owners[order[np.argsort(targets[order], kind="stable")]] = deal(len(targets), agents)
        case "dirichlet":
            alpha = check_number("partition.alpha", partition.get("alpha"))
            if alpha == 0:
                raise InputError("partition.alpha must be above 0; try 0.01 for a strong skew")
            owners[order] = _dirichlet(targets[order], agents, alpha, rng)
        case other:
            raise InputError(f"unknown partition {other!r}: use iid, sorted, dirichlet or column")
    return owners


def generator(seed: int, first_agent: int) -> np.random.Generator:
    """What holds out, and then deals, the rows of the agents from `first_agent` on."""
    return np.random.default_rng([seed, 1, first_agent])


def deal(rows: int, agents: int) -> np.ndarray:
    """Owners for consecutive blocks of rows, as even as can be."""
    return np.arange(rows) * agents // max(rows, 1)


def hold_out(rows: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of test rows."""
    return rng.permutation(rows) < round(fraction * rows)


def hold_out_per_agent(owners: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """A mask of test rows that leaves each agent a training row.

    An agent's choice depends on the seed, its index and its size alone, so it is the same
    whichever other agents the process holds.
    """
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    keys = _scramble(_scramble(owners.astype(np.uint64) + salt) + _places(owners).astype(np.uint64))
    shuffled = np.argsort(keys)
    sizes = np.bincount(owners)
    quota = np.minimum(np.round(fraction * sizes), sizes - 1)
    is_test = np.empty(len(owners), dtype=bool)
    is_test[shuffled] = _places(owners[shuffled]) < quota[owners[shuffled]]
    return is_test


def _dirichlet(
    targets: np.ndarray, agents: int, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    """Share each class (or each tenth of a continuous target) in Dirichlet proportions."""
    groups = targets
    if targets.dtype.kind == "f":
        edges = np.quantile(targets, np.linspace(0, 1, REGRESSION_BINS + 1)[1:-1])
        groups = np.searchsorted(edges, targets)
    alpha = min(max(alpha, 1e-100), 1e100)
    owners = np.empty(len(targets), dtype=np.int64)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        # Gamma(alpha) draws, as logarithms: at small alpha the draws themselves are all zero.
        logs = np.log(rng.gamma(alpha + 1, size=agents)) - rng.exponential(size=agents) / alpha
        bounds = np.cumsum(np.exp(logs - logs.max()))
        points = (np.arange(len(rows)) + rng.random()) / len(rows)
        owners[rows] = np.searchsorted(bounds / bounds[-1], points)
    # The fullest agents each give up their last rows to the agents that drew none.
    empty = np.flatnonzero(np.bincount(owners, minlength=agents) == 0)
    owners[np.argsort(-_places(owners), kind="stable")[: len(empty)]] = empty
    return owners


def _places(owners: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows have the same owner."""
    sizes = np.bincount(owners)
    places = np.empty(len(owners), dtype=np.int64)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    places[np.argsort(owners, kind="stable")] = np.arange(len(owners)) - starts
    return places


def _scramble(values: np.ndarray) -> np.ndarray:
    """SplitMix64's output function: random-looking keys from counters."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
