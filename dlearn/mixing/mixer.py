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
    """One exchange between neighbours, and how many links carry a message in it."""

    gossip: Product
    messages: int


class Mixer:
    """Mixes rows with the weights of a step, and counts what the agents send each other."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.rounds = 0
        self.bytes_sent = 0
        self.wire_bytes = 0  # the part that this process sent to others
        self._prepared: dict[tuple[int, torch.dtype, torch.device], Round] = {}

    def mix(self, step: int, rows: Tensor) -> Tensor:
        """W_step @ rows, as a new tensor."""
        network = self.network
        key = (network.phase(step), rows.dtype, rows.device)
        gossip, messages = self._prepared.get(key) or self._prepare(key, rows)
        rounds = network.rounds
        self.rounds += rounds
        self.bytes_sent += rounds * messages * rows.shape[1] * rows.element_size()
        return network.chebyshev.apply(gossip, rows) if network.chebyshev else gossip(rows)

    def mix_together(self, step: int, matrices: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Mix several matrices that travel in the same message."""
        mixed = tuple(self.mix(step, rows) for rows in matrices)
        self.rounds -= (len(matrices) - 1) * self.network.rounds
        return mixed

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}

    def _prepare(self, key: tuple[int, torch.dtype, torch.device], like: Tensor) -> Round:
        # Random weights never come back, but a step may still need those of the step before.
        if self.network.outages and len(self._prepared) > 1:
            del self._prepared[next(iter(self._prepared))]
        self._prepared[key] = self._round(key[0], like)
        return self._prepared[key]

    def _round(self, step: int, like: Tensor) -> Round:
        if complete := self.network.complete:
            return Round(partial(_towards_mean, complete.share), complete.n * (complete.n - 1))
        weights = self.network.weights(step)
        return Round(product(representable(weights, like.dtype), like), count_messages(weights))


def count_messages(weights: sparse.csr_array) -> int:
    return int(np.count_nonzero(weights.data) - np.count_nonzero(weights.diagonal()))


def _towards_mean(share: float, rows: Tensor) -> Tensor:
    return rows.lerp(rows.mean(0, keepdim=True), share)
