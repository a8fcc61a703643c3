"""One round between neighbours: the lowest layer of a mixer."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.mixing.mixer import Mixer, Traffic
from dlearn.mixing.product import Product
from dlearn.topology.network import Network


class Round(NamedTuple):
    """The weights of one step, ready for rows of one type."""

    mix: Product  # rows -> W rows
    disagreement: Product  # rows -> (I − W) rows
    messages: int  # how many links carry one
    rounds: int = 1  # how many rounds it stands for
    mix_in_place: Callable[[Tensor], object] | None = None


class Gossip(Mixer):
    """Keeps each step's round for as long as it may be needed, and counts its messages."""

    def __init__(self, network: Network, traffic: Traffic) -> None:
        self.network, self.traffic = network, traffic
        self._prepared: dict[tuple[int, torch.dtype, torch.device], Round] = {}
        self.step = 0  # of the round under way
        self.subject = ""

    def begin(self, step: int, subject: str) -> None:
        self.subject = subject

    def mix(self, step: int, rows: Tensor) -> Tensor:
        return self._round(step, rows).mix(rows)

    def mix_in_place(self, step: int, rows: Tensor) -> None:
        found = self._round(step, rows)
        if found.mix_in_place:
            found.mix_in_place(rows)
        else:
            rows.copy_(found.mix(rows))

    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        return self._round(step, rows).disagreement(rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}

    @abstractmethod
    def _prepare(self, step: int, like: Tensor) -> Round: ...

    def _row_bytes(self, rows: Tensor) -> int:
        return rows.shape[1] * rows.element_size()

    def _round(self, step: int, rows: Tensor) -> Round:
        prepared, traffic, dtype = self._prepared, self.traffic, rows.dtype
        self.step, key = step, (step % self.network.period, dtype, rows.device)
        found = prepared.get(key)
        if found is None:
            # Random weights never come back, but a step may still need those of the step before.
            if self.network.outages and len(prepared) >= 2 * self.network.repeats:
                del prepared[next(iter(prepared))]
            found = prepared[key] = self._prepare(step, rows)
        traffic.rounds += found.rounds
        traffic.bytes_sent += found.rounds * found.messages * self._row_bytes(rows)
        return found


def count_messages(weights: sparse.csr_array) -> int:
    return int(np.count_nonzero(weights.data) - np.count_nonzero(weights.diagonal()))
