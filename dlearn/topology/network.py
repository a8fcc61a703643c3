"""Which weights hold at which step: a cycle of graphs whose links may go down at random."""

from __future__ import annotations

import hashlib
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import sparse

from dlearn.topology.chebyshev import Chebyshev
from dlearn.topology.graph import CompleteGraph, Graph
from dlearn.topology.links import Links
from dlearn.topology.spectrum import Spectrum, directed_spectrum, symmetric_spectrum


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
    repeats: int = 1  # plain rounds in one mix, each with the next weights

    @property
    def n(self) -> int:
        return self.graphs[0].n

    @property
    def static(self) -> bool:
        return len(self.graphs) == 1 and not self.outages

    @property
    def symmetric(self) -> bool:
        return not any(graph.directed for graph in self.graphs)

    @property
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
        return self.chebyshev.rounds if self.chebyshev else self.repeats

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
        return graph.links.matrix(graph.rule(graph.links, up))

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
        for graph in self.graphs:
            if isinstance(graph, CompleteGraph):
                digest.update(repr(graph.share).encode())
                continue
            links = graph.links
            for array in (links.tails, links.heads, graph.weights.round(10), [links.directed]):
                digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()[:12]
