"""`Topology`: who talks to whom, with what weights, at which step."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import networkx as nx
import torch

from dlearn.errors import InputError, check_count, check_number
from dlearn.topology import families
from dlearn.topology.chebyshev import Chebyshev, enough_rounds
from dlearn.topology.faults import Faults
from dlearn.topology.graph import CompleteGraph, Graph
from dlearn.topology.links import Links, check_connected, sorted_nodes
from dlearn.topology.network import Network, Outage

LONGEST_DELAY = 1000  # steps


class Topology:
    """A connected network of agents, and its mixing matrix W_k for every step k.

    Args:
        graph: any networkx graph. Agent i is its i-th node in sorted order. Self-loops, repeated
            edges and edge attributes change nothing.
        weights: "metropolis", "lazy_metropolis", "max_degree" or "optimal". A directed graph
            gets column-stochastic weights from its out-degrees.

    >>> Topology.ring(4).matrix()[0].tolist() == Topology(nx.cycle_graph(4)).matrix()[0].tolist()
    True
    """

    def __init__(self, graph: nx.Graph, weights: str = "metropolis") -> None:
        if not isinstance(graph, nx.Graph):
            raise InputError(
                f"Topology takes a networkx graph, got {type(graph).__name__}; "
                "for a matrix use Topology.from_matrix"
            )
        if len(graph) == 0:
            raise InputError("the graph has no nodes")
        self.nodes = sorted_nodes(graph)
        links = Links.from_graph(graph, self.nodes)
        check_connected([links], self.nodes)
        self._network = Network((Graph.weighted(links, weights),))
        self._name = "graph"

    @property
    def network(self) -> Network:
        """The weights at each step, for the other parts of dlearn."""
        return self._network

    @property
    def name(self) -> str:
        return self._name

    @property
    def n(self) -> int:
        """The number of agents."""
        return len(self.nodes)

    @property
    def delta(self) -> float:
        """The 2-norm of W − 11ᵀ/n: one mix leaves at most this share of any disagreement.

        For weights that change it describes their average over time. For weights that are only
        column stochastic, the norm is weighted by their Perron vector.
        """
        return self._network.spectrum.delta

    def matrix(self, step: int = 0) -> torch.Tensor:
        """W at `step`, as a new dense float64 tensor."""
        return self._network.matrix(check_count("step", step, 0))

    def __repr__(self) -> str:
        return f"Topology({self._name}, n={self.n})"

    @classmethod
    def from_matrix(cls, W: Any, *, directed: bool = False) -> Topology:
        """From a doubly stochastic matrix, dense or sparse; W[i, j] weights what j sends to i.

        With `directed=True` only the columns must sum to one, which suits `PushDIGing`.
        """
        graph = Graph.from_matrix(W, directed)
        check_connected([graph.links], range(graph.n))
        topology = cls._assemble("matrix", Network((graph,)))
        if graph.matrix.diagonal().min() < 1e-6 and topology.delta > 1 - 1e-12:
            raise InputError(
                "these weights have delta = 1, so the agents need never agree (as on a bipartite "
                "graph with no self-weight). Give each agent a self-weight: use (I + W) / 2."
            )
        return topology

    @classmethod
    def from_file(
        cls,
        path: str | Path,
        weights: str = "metropolis",
        *,
        directed: bool = False,
        format: str | None = None,
        largest_component: bool = False,
    ) -> Topology:
        """From a list of links, a matrix, or a graph format such as GraphML.

        With `largest_component`, a disconnected graph is cut down to its largest part.
        """
        from dlearn.topology.files import load

        content = load(
            path, weights, directed=directed, format=format, largest_component=largest_component
        )
        if isinstance(content, nx.Graph):
            return cls(content, weights)
        matrix, nodes = content
        topology = cls.from_matrix(matrix, directed=directed)
        topology.nodes = nodes
        return topology

    @classmethod
    def ring(cls, n: int, weights: str = "metropolis", *, directed: bool = False) -> Topology:
        """A cycle. If `directed`, agent i sends only to agent i + 1."""
        return cls.from_links("ring", families.circulant(_agents(n), [1], directed), weights)

    @classmethod
    def path(cls, n: int, weights: str = "metropolis") -> Topology:
        return cls.from_links("path", families.lattice(_agents(n), 1, wrap=False), weights)

    @classmethod
    def star(cls, n: int, weights: str = "metropolis") -> Topology:
        """Agent 0 is the hub."""
        return cls.from_links("star", families.star(_agents(n)), weights)

    @classmethod
    def complete(cls, n: int, weights: str = "metropolis") -> Topology:
        return cls._assemble("complete", Network((CompleteGraph(_agents(n), weights),)))

    @classmethod
    def grid(cls, n: int, weights: str = "metropolis", *, rows: int | None = None) -> Topology:
        """A rectangle, by default the squarest that holds exactly n agents."""
        return cls.from_links("grid", families.lattice(_agents(n), rows, wrap=False), weights)

    @classmethod
    def torus(cls, n: int, weights: str = "metropolis", *, rows: int | None = None) -> Topology:
        """A grid whose opposite sides are joined."""
        return cls.from_links("torus", families.lattice(_agents(n), rows, wrap=True), weights)

    @classmethod
    def hypercube(cls, n: int, weights: str = "metropolis") -> Topology:
        """n must be a power of two."""
        return cls.from_links("hypercube", families.hypercube(_agents(n)), weights)

    @classmethod
    def exponential(
        cls, n: int, weights: str = "metropolis", *, directed: bool = False
    ) -> Topology:
        """Agent i is linked to i + 1, i + 2, i + 4, ..., around a circle."""
        n = _agents(n)
        links = families.circulant(n, families.powers_of_two(n), directed)
        return cls.from_links("exponential", links, weights)

    @classmethod
    def one_peer_exponential(cls, n: int) -> Topology:
        """At each step agent i sends to one peer: i + 1, then i + 2, then i + 4, ..."""
        n = _agents(n)
        cycle = [families.circulant(n, [hop], True) for hop in families.powers_of_two(n) or [0]]
        graphs = tuple(Graph.weighted(links, "metropolis") for links in cycle)
        return cls._assemble("one-peer exponential", Network(graphs))

    @classmethod
    def erdos_renyi(
        cls,
        n: int,
        p: float | None = None,
        *,
        seed: int = 0,
        weights: str = "metropolis",
        directed: bool = False,
    ) -> Topology:
        """Each link is present with probability p, by default 2 ln(n) / n."""
        n = _agents(n)
        p = min(1, 2 * math.log(n) / n) if p is None else _probability("p", p)
        links = families.connected_draw(
            n, lambda draw: nx.fast_gnp_random_graph(n, p, draw, directed), seed, "p"
        )
        return cls.from_links("Erdős-Rényi", links, weights)

    @classmethod
    def random_regular(
        cls, n: int, degree: int | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Every agent has `degree` neighbours, by default 4."""
        n = _agents(n)
        degree = _degree(degree, n)
        if n * degree % 2:
            raise InputError(f"agents × degree must be even, got {n} × {degree}")
        links = families.connected_draw(
            n, lambda draw: nx.random_regular_graph(degree, n, draw), seed, "degree"
        )
        return cls.from_links("random regular", links, weights)

    @classmethod
    def small_world(
        cls,
        n: int,
        degree: int | None = None,
        p: float = 0.2,
        *,
        seed: int = 0,
        weights: str = "metropolis",
    ) -> Topology:
        """A ring of `degree` nearest neighbours (by default 4), rewired with probability p."""
        n, p = _agents(n), _probability("p", p)
        degree = _degree(degree, n)
        if degree == n - 1:
            degree = n  # networkx's way to ask for all others, whether n is odd or even
        elif degree % 2:
            raise InputError(f"a small world needs an even degree, got {degree}")
        links = families.connected_draw(
            n, lambda draw: nx.watts_strogatz_graph(n, degree, p, draw), seed, "degree"
        )
        return cls.from_links("small world", links, weights)

    @classmethod
    def geometric(
        cls, n: int, radius: float | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Random points in the unit square, linked within `radius`, by default √(2 ln n / πn)."""
        n = _agents(n)
        default = math.sqrt(2 * math.log(n) / (math.pi * n))
        radius = default if radius is None else check_number("radius", radius)
        links = families.connected_draw(
            n, lambda draw: families.geometric(n, radius, draw), seed, "radius"
        )
        return cls.from_links("geometric", links, weights)

    @classmethod
    def sequence(
        cls, graphs: Iterable[nx.Graph | Topology], weights: str = "metropolis"
    ) -> Topology:
        """Cycle through networkx graphs or static topologies. Only their union must be connected.

        An agent that a graph leaves out has no link at that step.
        """
        members = list(graphs)
        if not members or not all(isinstance(one, nx.Graph | Topology) for one in members):
            raise InputError("a sequence needs one or more networkx graphs or topologies")
        nodes = sorted_nodes(dict.fromkeys(node for one in members for node in one.nodes))
        if not nodes:
            raise InputError("the graphs have no nodes")
        cycle = []
        for member in members:
            if isinstance(member, nx.Graph):
                cycle.append(Graph.weighted(Links.from_graph(member, nodes), weights))
            elif member.nodes != nodes:
                raise InputError(f"{member} does not have the {len(nodes)} agents of its sequence")
            elif not member.network.static or member.network.chebyshev or member.network.bits:
                raise InputError(f"{member} cannot be in a sequence: it is not one plain graph")
            else:
                cycle.append(member.network.graphs[0])
        check_connected([graph.links for graph in cycle], nodes)
        return cls._assemble(f"sequence of {len(cycle)} graphs", Network(tuple(cycle)), nodes)

    def with_link_failures(self, probability: float, seed: int = 0) -> Topology:
        """At each step, drop each link with `probability` and weight what remains."""
        return self._with_outage("link", probability, seed, "links failing")

    def with_sleeping_agents(self, probability: float, seed: int = 0) -> Topology:
        """At each step, each agent loses all its links with `probability`. It still computes."""
        return self._with_outage("agent", probability, seed, "agents asleep")

    def with_message_loss(self, probability: float, seed: int = 0) -> Topology:
        if check_number("the probability of a lost message", probability, below=1) == 0:
            return self
        faults = self._network.faults or Faults()
        if faults.loss:
            raise InputError(f"{self} loses messages already")
        faults = faults._replace(loss=float(probability), loss_seed=check_count("seed", seed, 0))
        return self._with(f"{100 * probability:g}% of messages lost", faults=faults)

    def with_delays(self, most: int, seed: int = 0) -> Topology:
        most = check_count("the longest delay", most, 0)
        if most == 0:
            return self
        if most > LONGEST_DELAY:
            raise InputError(
                f"the longest delay can be at most {LONGEST_DELAY} steps, since each link keeps "
                f"that many messages; got {most}"
            )
        faults = self._network.faults or Faults()
        if faults.delay:
            raise InputError(f"{self} delays messages already")
        faults = faults._replace(delay=most, delay_seed=check_count("seed", seed, 0))
        return self._with(f"delays of 0 to {most}", faults=faults)

    def accelerated(self, rounds: int | str = "auto") -> Topology:
        """Make each mix of several Chebyshev-weighted rounds; "auto" takes ⌈1/√(1 − delta)⌉."""
        network = self._network
        if not network.constant or not network.symmetric or network.chebyshev:
            raise InputError(f"only a plain, static, undirected graph can be accelerated: {self}")
        if rounds == "auto":
            rounds = enough_rounds(self.delta)
        chebyshev = Chebyshev(check_count("rounds", rounds), network.spectrum)
        return self._with(f"{chebyshev.rounds} Chebyshev rounds", chebyshev=chebyshev)

    def compressed(self, bits: int) -> Topology:
        """Send 8 or 4 bits for each number. Exact algorithms stay exact."""
        if bits not in (4, 8):
            raise InputError(f"bits must be 8 or 4, got {bits!r}")
        if self._network.bits:
            raise InputError(f"{self} is compressed already")
        return self._with(f"{int(bits)} bits", bits=int(bits))

    def _with_outage(
        self, unit: Literal["link", "agent"], probability: float, seed: int, label: str
    ) -> Topology:
        probability = _probability("probability", probability)
        if probability == 0:
            return self
        if probability == 1:
            raise InputError(
                f"with all {label} the network is never connected: use a probability below 1"
            )
        if self._network.chebyshev:
            raise InputError(f"an accelerated graph must be static, so it cannot have {label}")
        outage = Outage(unit, probability, check_count("seed", seed, 0))
        outages = (*self._network.outages, outage)
        return self._with(f"{100 * probability:g}% {label}", outages=outages)

    def _with(self, label: str, **changes: Any) -> Topology:
        network = replace(self._network, **changes)
        return self._assemble(f"{self._name}, {label}", network, self.nodes)

    @classmethod
    def from_links(cls, name: str, links: Links, weights: str) -> Topology:
        """For the families: `links` must be connected."""
        name = f"directed {name}" if links.directed else name
        return cls._assemble(name, Network((Graph.weighted(links, weights),)))

    @classmethod
    def _assemble(
        cls, name: str, network: Network, nodes: Sequence[Hashable] | None = None
    ) -> Topology:
        network.check()
        topology = cls.__new__(cls)
        topology.nodes = list(range(network.n) if nodes is None else nodes)
        topology._network, topology._name = network, name  # noqa: SLF001 (our own new instance)
        return topology


def _agents(n: int) -> int:
    return check_count("the number of agents", n)


def _probability(name: str, value: float) -> float:
    if check_number(name, value) > 1:
        raise InputError(f"{name} must be between 0 and 1, got {value}")
    return float(value)


def _degree(degree: int | None, n: int) -> int:
    if degree is None:
        return min(4, n - 1)
    if check_count("degree", degree, 0) >= n:
        raise InputError(f"degree must be below the number of agents, {n}; got {degree}")
    return int(degree)
