"""Placement: how many agents there are, which are here, and sums and means over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from torch import Tensor

from dlearn.tensors import wide_sum
from dlearn.transport.interface import Alone, Transport


class Placement:
    """Rank r holds `counts[r]` agents, in rank order.

    The methods take tensors with a row per agent here, and every rank must call them.
    """

    def __init__(self, transport: Transport, counts: Sequence[int]) -> None:
        self.transport = transport
        self.bounds = list(accumulate(counts, initial=0))
        self.n = self.bounds[-1]
        self.held = self.agents_of(transport.rank)

    @classmethod
    def alone(cls, n: int) -> Placement:
        """All agents in this process."""
        return cls(Alone(), [n])

    def agents_of(self, rank: int) -> range:
        return range(self.bounds[rank], self.bounds[rank + 1])

    def describe(self, rank: int) -> str:
        agents, name = self.agents_of(rank), self.transport.name_of(rank)
        if self.transport.between_sites and len(agents) == 1:
            return name
        return f"{name} (agents {agents[0]} to {agents[-1]})"

    def owners(self, agents: np.ndarray) -> np.ndarray:
        """The rank that holds each of these agents."""
        return np.searchsorted(self.bounds, agents, side="right") - 1

    def own(self, values: Tensor) -> Tensor:
        """The entries of the agents here, from one for each agent of the job."""
        return values[self.held.start : self.held.stop]

    def everyone(self, values: Tensor) -> Tensor:
        """One number for each agent of the job, from one for each agent here."""
        whole = values.new_zeros(self.n)
        self.own(whole).copy_(values)
        return self.transport.sum(whole).cpu()

    def mean(self, rows: Tensor) -> Tensor:
        return self.transport.sum(rows.sum(0)) / self.n

    def means(self, *matrices: Tensor) -> list[Tensor]:
        """The `mean` of each, in one call."""
        return [total / self.n for total in self.transport.sums(*(m.sum(0) for m in matrices))]

    def average(self, rows: Tensor) -> Tensor:
        """For a model: the mean of real values, summed in float64, and the largest integer."""
        rows = rows.detach()
        if rows.is_floating_point() or rows.is_complex():
            return (self.transport.sum(wide_sum(rows)) / self.n).to(rows.dtype).to(rows.device)
        return self.transport.max(rows.amax(0).long()).to(rows.dtype)

    def norms(self, *matrices: Tensor) -> list[float]:
        """The Frobenius norm of each matrix."""
        vectors = [rows.reshape(-1) for rows in matrices]
        squares = self.transport.totals(*(vector.dot(vector).item() for vector in vectors))
        return [square**0.5 for square in squares]

    def consensus_error(self, x: Tensor) -> float:
        """‖x − 1x̄ᵀ‖_F / ‖x‖_F."""
        spread, size = self.norms(x - self.average(x), x)
        return spread / size if size else 0.0
