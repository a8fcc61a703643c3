"""Which weights hold at which step: a cycle of graphs whose links may go down at random."""

from __future__ import annotations

import hashlib
import math
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import sparse

from dlearn.errors import InputError
from dlearn.topology.chebyshev import Chebyshev
from dlearn.topology.faults import Faults
from dlearn.topology.graph import CompleteGraph, Graph
from dlearn.topology.links import Links, check_connected
from dlearn.topology.spectrum import Spectrum, directed_spectrum, symmetric_spectrum
from dlearn.topology.weights import fixed

MOST_CHEBYSHEV_ROUNDS = {4: 1, 8: 30}  # by the bits of a number


class Outage(NamedTuple):
    """At each step, each link (or each agent, with all its links) is down with `probability`."""

    unit: Literal["link", "agent"]
    probability: float
    seed: int

    def spares(self, links: Links, stream: int, step: int) -> np.ndarray:
        generator = np.random.default_rng([self.seed, stream, step])
        if self.unit == "link":
            return generator.random(len(links)) >= self.probability
        awake = generator.random(links.n) >= self.probability
        return awake[links.tails] & awake[links.heads]

    @property
    def survival(self) -> float:
        return (1 - self.probability) ** (1 if self.unit == "link" else 2)


@dataclass(frozen=True, eq=False)
class Network:
    graphs: tuple[Graph, ...]
    outages: tuple[Outage, ...] = ()
    chebyshev: Chebyshev | None = None
    repeats: int = 1  # of a round, or of the Chebyshev rounds, in one mix
    bits: int = 0  # for each number in a message; 0 if it is not compressed
    faults: Faults | None = None  # None if every message arrives, and at once

    @property
    def n(self) -> int:
        return self.graphs[0].n

    @property
    def constant(self) -> bool:
        """Whether the weights are the same at every step."""
        return len(self.graphs) == 1 and not self.outages

    @property
    def static(self) -> bool:
        """Whether every mix multiplies by the same matrix."""
        return self.constant and not self.faults

    @property
    def symmetric(self) -> bool:
        return not any(graph.directed for graph in self.graphs)

    @cached_property
    def doubly_stochastic(self) -> bool:
        if self.outages:  # Losing a one-way link unbalances even a balanced graph.
            return self.symmetric
        return all(graph.doubly_stochastic for graph in self.graphs)

    @property
    def complete(self) -> CompleteGraph | None:
        """The graph, if every step mixes by a plain mean."""
        graph = self.graphs[0]
        return graph if self.static and isinstance(graph, CompleteGraph) else None

    @cached_property
    def rounds(self) -> int:
        """Gossip rounds in one mix."""
        return self.repeats * (self.chebyshev.rounds if self.chebyshev else 1)

    @cached_property
    def period(self) -> int:
        """The steps after which the weights repeat."""
        return sys.maxsize if self.outages else len(self.graphs)

    def weights(self, step: int) -> sparse.csr_array:
        """The weights of one gossip round at `step`. A link that is down is a stored zero."""
        graph = self.graphs[step % len(self.graphs)]
        if not self.outages:
            return graph.matrix
        up = np.ones(len(graph.links))
        for stream, outage in enumerate(self.outages):
            up *= outage.spares(graph.links, stream, step)
        # A late message was weighted long ago, so with faults the links that are up keep theirs.
        weights = graph.weights * up if self.faults else graph.rule(graph.links, up)
        return graph.links.matrix(weights)

    def check(self) -> None:
        """Refuse layers that cannot work together."""
        if self.faults:
            self._check_faults()
        if self.bits and not (self.static or self.doubly_stochastic):
            raise InputError(
                "compression is not exact on a directed graph that changes, unless it stays "
                "balanced: what the agents send there never settles"
            )
        if self.chebyshev and not self.bears_chebyshev(self.rounds):
            raise InputError(
                f"{self.rounds} Chebyshev rounds amplify the error of {self.bits} bits until a run "
                f"blows up. Use 8 bits and at most {MOST_CHEBYSHEV_ROUNDS[8]} rounds, or do not "
                "accelerate."
            )

    def _check_faults(self) -> None:
        if not self.symmetric:
            raise InputError(
                "lost or late messages need an undirected graph with symmetric weights: the way "
                "back of each link is what makes up for them"
            )
        if self.bits:
            raise InputError(
                "messages cannot be both compressed and lost or late: a compressed one is a "
                "correction to all before it, so it must arrive, and in order"
            )
        if self.chebyshev:
            raise InputError(
                "an accelerated graph cannot have lost or late messages: each Chebyshev round "
                "needs the exact result of the one before"
            )

    def bears_chebyshev(self, rounds: int) -> bool:
        return not self.bits or rounds <= MOST_CHEBYSHEV_ROUNDS[self.bits]

    def among(self, kept: np.ndarray, names: Sequence[Hashable]) -> Network:
        """What is left for these agents, numbered anew. A lost link's weight stays at home."""
        number = np.full(self.n, -1)
        number[kept] = np.arange(len(kept))
        graphs = []
        for graph in self.graphs:
            tails, heads = number[graph.links.tails], number[graph.links.heads]
            left = (tails >= 0) & (heads >= 0)
            links = Links(len(kept), tails[left], heads[left], graph.directed)
            graphs.append(Graph(links, partial(fixed, graph.weights[left])))
        check_connected([graph.links for graph in graphs], names)
        plain = replace(self, graphs=tuple(graphs), chebyshev=None)
        if self.chebyshev is None:
            return plain
        return replace(plain, chebyshev=replace(self.chebyshev, base=plain.spectrum))

    def matrix(self, step: int) -> torch.Tensor:
        """The weights of one round, or one Chebyshev mix, at `step`: dense."""
        weights = torch.from_numpy(self.weights(step).toarray())
        if not self.chebyshev:
            return weights
        identity = torch.eye(self.n, dtype=torch.float64)
        return identity - self.chebyshev.disagreement(weights.matmul, identity - weights)

    @cached_property
    def mean_weights(self) -> sparse.csr_array:
        """The average of the weights over time; with outages, an estimate from the first steps."""
        period = len(self.graphs)
        mean = sum(graph.matrix for graph in self.graphs) / period
        if not self.outages:
            return mean
        survival = math.prod(outage.survival for outage in self.outages)
        samples = period * min(math.ceil(32 / survival / period), 1024)
        # One more sample, of thinned weights, keeps the links that no drawn step happened to use.
        thinned = survival * mean + (1 - survival) * sparse.eye_array(self.n)
        return sparse.csr_array(sum(map(self.weights, range(samples)), thinned) / (samples + 1))

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of one round, or one Chebyshev mix; for weights that change, of their average."""
        if self.chebyshev:
            return self.chebyshev.spectrum
        if self.complete:
            return Spectrum(1 - self.complete.share, 1 - self.complete.share)
        if self.symmetric:
            return symmetric_spectrum(self.mean_weights)
        return directed_spectrum(self.mean_weights, self.doubly_stochastic)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for networks that mix alike, whatever machine computed their weights."""
        digest = hashlib.sha256(repr((self.n, self.outages, self.rounds)).encode())
        digest.update(bytes(self.bits))  # Without compression, this adds nothing.
        if self.faults:
            digest.update(repr(tuple(self.faults)).encode())
        for graph in self.graphs:
            if isinstance(graph, CompleteGraph):
                digest.update(repr(graph.share).encode())
                continue
            links = graph.links
            for array in (links.tails, links.heads, graph.weights.round(10), [links.directed]):
                digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()[:12]
