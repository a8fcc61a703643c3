"""A checksum of the rows and their split, by which a resumed run knows its data."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dlearn.data.chunks import Matrix, row_chunks
from dlearn.data.dataset import Samples
from dlearn.transport import Alone, Transport

# Stored runs hold a checksum of dense rows for tables up to these sizes, so they must not change.
DENSE_VALUES = 500_000_000
DENSE_FEATURES = 100_000


def fingerprint(
    samples: Samples, owners: np.ndarray, is_test: np.ndarray, transport: Transport
) -> str:
    features = samples.features
    peers = Alone() if samples.private_to is None else transport
    [values] = peers.totals(features.shape[0] * features.shape[1])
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
            state.update(owners[picked].tobytes() + is_test[picked].tobytes())
        return state.hexdigest()

    if samples.private_to is None:
        digests = [digest(np.arange(len(owners)))]
        transport.agree({"the data's checksum": digests[0]})
    else:
        # One digest per agent, so that the result does not depend on the number of ranks.
        rows = np.argsort(owners, kind="stable")
        own = [digest(part) for part in np.split(rows, np.flatnonzero(np.diff(owners[rows])) + 1)]
        digests = [one for part in transport.gather(own) for one in part]
    facts = [samples.recipe, samples.schema.classes, *digests]
    if samples.test is not None:
        state = hashlib.sha256(samples.test.targets.tobytes())
        for content in _contents(samples.test.features, as_dense=False):
            state.update(content)
        facts += dict.fromkeys(transport.gather(state.hexdigest()))
    return hashlib.sha256(repr(facts).encode()).hexdigest()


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
