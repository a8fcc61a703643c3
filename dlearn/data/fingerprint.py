"""A checksum of the rows and their split, by which a resumed run knows its data."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from dlearn.data.chunks import Matrix, row_chunks
from dlearn.data.dataset import HeldOut, Samples
from dlearn.data.peers import Peers

# Stored runs hold a checksum of dense rows for tables up to these sizes, so they must not change.
DENSE_VALUES = 500_000_000
DENSE_FEATURES = 100_000


def fingerprint(samples: Samples, owners: np.ndarray, is_test: np.ndarray, peers: Peers) -> str:
    features = samples.features
    values = (samples.census.rows or features.shape[0]) * features.shape[1]
    as_dense = isinstance(features, np.ndarray) or (
        values <= DENSE_VALUES and features.shape[1] <= DENSE_FEATURES
    )

    def digest(rows: np.ndarray) -> str:
        state = hashlib.sha256()
        for part in row_chunks(features, len(rows)) if as_dense else [slice(None)]:
            picked = rows[part]
            if not samples.recipe:
                for content in _contents(features[picked], as_dense):
                    state.update(content)
                state.update(samples.targets[picked].tobytes())
            if samples.offsets is not None:
                state.update(samples.offsets[picked].tobytes())
            state.update(owners[picked].tobytes() + is_test[picked].tobytes())
        return state.hexdigest()

    if samples.private_to is None:
        own = [digest(np.arange(len(owners)))]
    else:
        # One digest per agent, so that the result does not depend on the number of ranks.
        rows = np.argsort(owners, kind="stable")
        own = [digest(part) for part in np.split(rows, np.flatnonzero(np.diff(owners[rows])) + 1)]
    own_test = [] if samples.test is None else list(_test_digests(samples.test))
    # Whoever has a digest can check a guess at the rows, so each site keeps its own.
    kept_here = samples.private_to is not None and peers.transport.between_sites
    [shared] = peers.share(checksums=None if kept_here else [own, own_test])
    if kept_here:
        shared = [[own, own_test]]
    if samples.private_to is None:
        peers.check_same([{"the data's checksum": part[0]} for part, _ in shared])
    else:
        own = [one for part, _ in shared for one in part]
    tests = dict.fromkeys(one for _, part in shared for one in part)
    facts = [samples.recipe, samples.schema.classes, *own, *tests]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _test_digests(test: HeldOut) -> Iterator[str]:
    for start, stop in pairwise(accumulate(test.file_rows, initial=0)):
        state = hashlib.sha256(test.targets[start:stop].tobytes())
        for content in _contents(test.features[start:stop], as_dense=False):
            state.update(content)
        if test.offsets is not None:
            state.update(test.offsets[start:stop].tobytes())
        yield state.hexdigest()


def _contents(features: Matrix, as_dense: bool) -> Iterator[memoryview]:
    if isinstance(features, np.ndarray):
        arrays = [features]
    elif as_dense:
        arrays = [_spread(features)]
    else:
        indices = (features.shape, features.indptr, features.indices)
        arrays = [*(np.asarray(part, dtype=np.int64) for part in indices), features.data]
    for array in arrays:
        yield np.ascontiguousarray(array).data


def _spread(features: sparse.csr_array) -> np.ndarray:
    """Dense rows, bit for bit: `toarray` would turn -0.0 into 0.0."""
    dense = np.zeros(features.shape)
    rows = np.arange(len(dense)).repeat(np.diff(features.indptr))
    dense[rows, features.indices] = features.data
    return dense
