"""The network as one operation on the agents' rows, when one process holds them all."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.mixing.product import Product, product, representable
from dlearn.topology.network import Network


class Round(NamedTuple):
    """One exchange between neighbours."""

    gossip: Product  # rows -> W rows
    difference: Product  # rows -> (I − W) rows
    messages: int  # how many links carry one


class Mixer:
    """Mixes rows with the weights of a step, and counts what the agents send each other."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.columns: tuple[int, ...] = ()  # which parameters the rows hold
        self.rounds = 0
        self.bytes_sent = 0
        self.wire_bytes = 0  # the part that this process sent to others
        self._prepared: dict[tuple[int, torch.dtype, torch.device], Round] = {}

    def mix(self, step: int, rows: Tensor) -> Tensor:
        """W_step @ rows, as a new tensor."""
        if self.network.chebyshev:
            return rows - self.disagreement(step, rows)
        return self._begin(step, rows).gossip(rows)

    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        """(I − W_step) @ rows, with a rounding error that vanishes as the rows agree.

        `rows - mix(rows)` errs by an ulp of the rows, and a method that sums it would drift.
        """
        gossip, difference, _ = self._begin(step, rows)
        chebyshev, first = self.network.chebyshev, difference(rows)
        return chebyshev.disagreement(gossip, first) if chebyshev else first

    def mix_together(self, step: int, matrices: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Mix several matrices that travel in the same message."""
        mixed = tuple(self.mix(step, rows) for rows in matrices)
        self.rounds -= (len(matrices) - 1) * self.network.rounds
        return mixed

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}

    def _begin(self, step: int, rows: Tensor) -> Round:
        """The round of this step, counted as many times as one mix makes it."""
        network, prepared = self.network, self._prepared
        key = (step % network.period, rows.dtype, rows.device)
        if (found := prepared.get(key)) is None:
            # Random weights never come back, but a step may still need those of the step before.
            if network.outages and len(prepared) > 1:
                del prepared[next(iter(prepared))]
            found = prepared[key] = self._round(step, rows)
        self.rounds += network.rounds
        self.bytes_sent += network.rounds * found.messages * rows.shape[1] * key[1].itemsize
        return found

    def _round(self, step: int, like: Tensor) -> Round:
        gossip: Product
        if complete := self.network.complete:
            gossip, messages = partial(_towards_mean, complete.share), complete.n * (complete.n - 1)
        else:
            weights = self.network.weights(step)
            messages = count_messages(weights)
            gossip = product(representable(weights, like.dtype), like)
        return Round(gossip, partial(_difference, gossip), messages)


def count_messages(weights: sparse.csr_array) -> int:
    return int(np.count_nonzero(weights.data) - np.count_nonzero(weights.diagonal()))


def _towards_mean(share: float, rows: Tensor) -> Tensor:
    return rows.lerp(rows.mean(0, keepdim=True), share)


def _difference(gossip: Product, rows: Tensor) -> Tensor:
    centred = rows - rows[0]  # I − W ignores a common shift.
    return centred.sub_(gossip(centred))
