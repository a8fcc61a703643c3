"""From the `data` and `partition` settings to this rank's `Dataset`."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from dlearn.data import builtin, partitions
from dlearn.data.dataset import Dataset, Request, Samples, Task
from dlearn.data.preprocessing import Preprocessing, row_chunks
from dlearn.errors import InputError, check_count
from dlearn.ranks import Ranks


def load(
    data: Mapping[str, Any],
    partition: Mapping[str, Any],
    *,
    agents: int | None,
    task: Task | None,
    seed: int,
    ranks: Ranks,
    nodes: Sequence[Any] | None = None,
) -> Dataset:
    """Read, split and standardise the data. Every rank of the job must call this.

    `agents=None` takes the number that the data or `nodes` has, or else 12. `task=None` infers
    it from the target. `nodes` are a graph's labels, with which named agents are lined up.
    """
    request = Request(data, partition, agents, task, check_count("seed", seed, 0), ranks, nodes)
    samples = _read(request)
    private = samples.private_to is not None
    held = samples.private_to or ranks.block(samples.agents)
    with ranks.together():
        owners, is_test = _split(samples, request)
    train, test = (_by_agent(owners, mask) for mask in (~is_test, is_test))

    fingerprint = _fingerprint(samples, owners, is_test, ranks)
    if samples.standardise:
        pooled_over = ranks if private else Ranks()
        preprocessing = Preprocessing.fit(samples.schema, samples.features, train, pooled_over)
    else:
        zeros = torch.zeros(samples.features.shape[1], dtype=torch.float64)
        preprocessing = Preprocessing(samples.schema, zeros, zeros + 1)

    def own(rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        rows = rows[slice(*np.searchsorted(owners[rows], [held.start, held.stop]))]
        # A view saves a copy, but on one rank of several it would keep the others' rows alive.
        in_place = ranks.size == 1 and len(rows) > 0 and (np.diff(rows) == 1).all()
        features = samples.features[slice(rows[0], rows[-1] + 1) if in_place else rows]
        return preprocessing.standardise(features), torch.from_numpy(samples.targets[rows])

    features, targets = own(train)
    test_features, test_targets = own(test)
    return Dataset(
        features=features,
        targets=targets,
        sizes=np.bincount(owners[train])[held.start : held.stop].tolist(),
        held=held,
        agents=samples.agents,
        agent_names=samples.agent_names,
        test_features=test_features,
        test_targets=test_targets,
        classes=samples.schema.classes,
        feature_names=samples.schema.feature_names,
        preprocessing=preprocessing,
        fingerprint=fingerprint,
    )


def _read(request: Request) -> Samples:
    name = request.data["name"]
    if name == "file":
        from dlearn.data.tables.source import read_files

        return read_files(request)
    if request.partition["name"] == "column":
        raise InputError(
            f"data={name} has no column that names agents: partition=column needs data=file"
        )
    with request.ranks.together():
        if name in builtin.SOURCES:
            return builtin.SOURCES[name](request)
        from dlearn.data import images

        if name in images.SOURCES:
            return images.SOURCES[name](request)
        known = ", ".join(["file", *builtin.SOURCES, *images.SOURCES])
        raise InputError(f"unknown data {name!r}: use one of {known}")


def _split(samples: Samples, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Each row's agent, and whether it is a test row."""
    owners, is_test = samples.owners, samples.is_test
    if owners is not None:
        if is_test is None:
            is_test = partitions.hold_out_per_agent(owners, request.test_fraction, request.seed)
        return owners, is_test
    agents = samples.private_to or range(samples.agents)
    rng = np.random.default_rng([request.seed, 1, agents.start])
    if is_test is None:
        is_test = partitions.hold_out(len(samples.targets), request.test_fraction, rng)
    owners = np.empty(len(is_test), dtype=np.int64)
    owners[~is_test] = partitions.assign(
        samples.targets[~is_test], len(agents), request.partition, rng
    )
    owners[is_test] = partitions.deal(int(is_test.sum()), len(agents))
    return owners + agents.start, is_test


def _by_agent(owners: np.ndarray, mask: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(mask)
    return rows[np.argsort(owners[rows], kind="stable")]


def _fingerprint(samples: Samples, owners: np.ndarray, is_test: np.ndarray, ranks: Ranks) -> str:
    def digest(rows: np.ndarray) -> str:
        state = hashlib.sha256()
        for part in row_chunks(samples.features, len(rows)):
            values = () if samples.recipe else (samples.features, samples.targets)
            for array in (*values, owners, is_test):
                state.update(array[rows[part]].tobytes())
        return state.hexdigest()

    if samples.private_to is None:
        digests = [digest(np.arange(len(owners)))]
        ranks.agree({"the data's checksum": digests[0]})
    else:
        # One digest per agent, so that the result does not depend on the number of ranks.
        rows = np.argsort(owners, kind="stable")
        own = [digest(part) for part in np.split(rows, np.flatnonzero(np.diff(owners[rows])) + 1)]
        digests = [one for part in ranks.gather(own) for one in part]
    facts = [samples.recipe, samples.schema.classes, *digests]
    return hashlib.sha256(repr(facts).encode()).hexdigest()
