"""From the `data` and `partition` settings to this rank's `Dataset`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.data import builtin, partitions
from dlearn.data.dataset import Dataset, Factor, HeldOut, Request, Samples, Task
from dlearn.data.fingerprint import fingerprint
from dlearn.data.peers import Peers
from dlearn.data.preprocessing import Preprocessing, Schema
from dlearn.errors import InputError, check_count
from dlearn.files.names import as_label, identity, name_key, natural_order
from dlearn.files.output import listing
from dlearn.sparse import SparseRows
from dlearn.transport import Alone, Transport


def load(
    data: Mapping[str, Any],
    partition: Mapping[str, Any],
    *,
    agents: int | None,
    task: Task | None,
    seed: int,
    transport: Transport,
    nodes: Sequence[Any] | None = None,
    guarded: bool = False,
) -> Dataset:
    """Read, split and standardise the data. Every rank of the job must call this.

    Args:
        data, partition: the command's settings of those names.
        agents: None takes the number that the data or `nodes` has, or else 12.
        task: "regression" or "classification"; None infers it from the target.
        seed: for the test rows and the split.
        transport: the processes that load together.
        nodes: a graph's labels, with which named agents are lined up.
        guarded: a site that is too small refuses to share anything, the others learn no cause of
            its errors, and a file for each rank is one agent. It always holds between sites.

    >>> digits = {"name": "digits", "test_fraction": 0}
    >>> load(digits, {"name": "iid"}, agents=3, task=None, seed=0, transport=Alone()).sizes
    [599, 599, 599]
    """
    guarded = guarded or transport.between_sites
    if guarded:
        transport.discreet = True
    request = Request(
        data, partition, agents, task, check_count("seed", seed, 0), transport, nodes, guarded
    )
    with Peers(transport) as everyone:
        samples = _read(request, everyone)
        factors = _factors(samples.schema, data.get("reference") or {})
        held = samples.private_to or transport.block(samples.agents)
        owners, is_test = _split(samples, request)
        checksum = fingerprint(samples, owners, is_test, everyone)  # before rows change in place
    train, test = (_by_agent(owners, mask) for mask in (~is_test, is_test))
    preprocessing = _fit(samples, train, request)

    def take(source: Samples | HeldOut, rows: np.ndarray) -> tuple[Tensor | SparseRows, Tensor]:
        # A view saves a copy, but on one rank of several it would keep the others' rows alive.
        in_place = transport.size == 1 and len(rows) > 0 and (np.diff(rows) == 1).all()
        features = source.features[slice(rows[0], rows[-1] + 1) if in_place else rows]
        return preprocessing.standardise(features), torch.from_numpy(source.targets[rows])

    def own(rows: np.ndarray) -> np.ndarray:
        return rows[slice(*np.searchsorted(owners[rows], [held.start, held.stop]))]

    def pick(values: np.ndarray | None, rows: np.ndarray) -> Tensor | None:
        return None if values is None else torch.from_numpy(values[rows])

    tested: Samples | HeldOut = samples
    train_rows, test_rows = own(train), own(test)
    if samples.test is not None:
        tested, test_rows = samples.test, np.arange(len(samples.test.targets))
        if not samples.test.private:
            test_rows = np.array_split(test_rows, transport.size)[transport.rank]
    features, targets = take(samples, train_rows)
    test_features, test_targets = take(tested, test_rows)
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
        fingerprint=checksum,
        factors=factors,
        sites=samples.census.sites,
        test_sites=pick(tested.sites, test_rows),
        offsets=pick(samples.offsets, train_rows),
        test_offsets=pick(tested.offsets, test_rows),
        dropped=samples.census.dropped,
        imputed=samples.census.imputed,
    )


def _read(request: Request, everyone: Peers) -> Samples:
    name = request.data["name"]
    if name == "file":
        from dlearn.data.tables.source import read_files

        return read_files(request, everyone)
    if request.partition["name"] == "column":
        raise InputError(
            f"data={name} has no column that names agents: partition=column needs data=file"
        )
    if request.data.get("test_path") is not None:
        raise InputError(f"data={name} brings its own test rows: data.test_path needs data=file")
    if name in builtin.SOURCES:
        return builtin.SOURCES[name](request)
    from dlearn.data import images

    if name in images.SOURCES:
        return images.SOURCES[name](request)
    known = ", ".join(["file", *builtin.SOURCES, *images.SOURCES])
    raise InputError(f"unknown data {name!r}: use one of {known}")


def _factors(schema: Schema, references: object) -> list[Factor]:
    if not isinstance(references, Mapping):
        raise InputError("data.reference takes columns and levels, as in +data.reference.sex=F")
    chosen = {name_key(name): as_label(level) for name, level in references.items()}
    factors, stop = [], 0
    for column in schema.columns:
        levels = column.categories
        start, stop = stop, stop + (1 if levels is None else len(levels))
        if not levels:
            continue
        wanted = chosen.pop(name_key(column.name), natural_order(levels)[0])
        reference = next((level for level in levels if identity(level) == identity(wanted)), None)
        if reference is None:
            raise InputError(
                f"data.reference: column {column.name!r} has no level {wanted!r}. "
                f"Its levels are {listing(levels)}"
            )
        factors.append(Factor(column.name, levels, range(start, stop), reference))
    if chosen:
        raise InputError(
            f"data.reference: {listing(chosen)} is not among the categorical features, which are "
            f"{listing(factor.name for factor in factors)}. If its numbers stand for categories, "
            "list it in data.categorical"
        )
    return factors


def _split(samples: Samples, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Each row's agent, and whether it is a test row."""
    owners, is_test = samples.owners, samples.is_test
    if owners is not None:
        if is_test is None:
            is_test = partitions.hold_out_per_agent(owners, request.test_fraction, request.seed)
        return owners, is_test
    agents = samples.private_to or range(samples.agents)
    rng = partitions.generator(request.seed, agents.start)
    if is_test is None:
        is_test = partitions.hold_out(len(samples.targets), request.test_fraction, rng)
    owners = np.empty(len(is_test), dtype=np.int64)
    owners[~is_test] = partitions.assign(
        samples.targets[~is_test], len(agents), request.partition, rng
    )
    owners[is_test] = partitions.deal(int(is_test.sum()), len(agents))
    return owners + agents.start, is_test


def _fit(samples: Samples, train: np.ndarray, request: Request) -> Preprocessing:
    zeros = torch.zeros(samples.features.shape[1], dtype=torch.float64)
    if not samples.standardise:
        return Preprocessing(samples.schema, zeros, zeros + 1)
    peers = Alone() if samples.private_to is None else request.transport
    fitted = Preprocessing.fit(samples.schema, samples.features, train, peers)
    if request.switch("standardize", True):
        return fitted
    return Preprocessing(samples.schema, zeros, zeros + 1, fill=fitted.mean)


def _by_agent(owners: np.ndarray, mask: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(mask)
    return rows[np.argsort(owners[rows], kind="stable")]
