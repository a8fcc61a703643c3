"""Which rows must travel between which ranks, for a product whose factor they hold in parts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dlearn.transport.placement import Placement


class Routes(NamedTuple):
    """Each entry has sorted column numbers, by the rank at the other end."""

    sends: dict[int, np.ndarray]
    receives: dict[int, np.ndarray]


def find_routes(matrix: sparse.csr_array, senders: np.ndarray, placement: Placement) -> Routes:
    """`matrix` has a row per agent, and its column c weighs something that `senders[c]` holds."""
    readers, columns = matrix.nonzero()
    reading, writing = placement.owners(readers), placement.owners(senders[columns])
    here = placement.transport.rank

    def by_rank(ranks: np.ndarray, chosen: np.ndarray) -> dict[int, np.ndarray]:
        others = np.unique(ranks[chosen]).tolist()
        return {rank: np.unique(columns[chosen & (ranks == rank)]) for rank in others}

    return Routes(
        sends=by_rank(reading, (writing == here) & (reading != here)),
        receives=by_rank(writing, (reading == here) & (writing != here)),
    )
