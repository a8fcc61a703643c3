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

    The class methods build the usual graphs on `n` agents. The random ones are drawn again, from
    `seed`, until they are connected. The `with_` methods, `accelerated` and `compressed` return a
    new topology. W_k depends only on the seeds and on k.

    Args:
        graph: any networkx graph. Agent i is `nodes[i]`, in sorted order where the labels can be
            sorted. Self-loops, repeated edges and edge attributes change nothing.
        weights: the rule for a link between agents of degrees d_i and d_j.
            "metropolis": 1 / (1 + max(d_i, d_j)).
            "lazy_metropolis": 1 / (2 max(d_i, d_j)).
            "max_degree": 1 / (1 + the graph's largest degree).
            "optimal": the non-negative symmetric weights with the least `delta`, for at most 100
            agents. It needs the `optimal` extra.
            In a directed graph an edge (u, v) means that u sends to v, and a sender splits evenly
            between itself and those who hear it. If that is only column stochastic, use
            `PushDIGing`.

    >>> Topology(nx.Graph([("Oslo", "Bergen"), ("Oslo", "Paris")])).nodes
    ['Bergen', 'Oslo', 'Paris']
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
        """The graph and its layers, in words.

        >>> Topology.ring(4).compressed(8).name
        'ring, 8 bits'
        """
        return self._name

    @property
    def n(self) -> int:
        """The number of agents.

        >>> Topology(nx.petersen_graph()).n
        10
        """
        return len(self.nodes)

    @property
    def delta(self) -> float:
        """The 2-norm of W − 11ᵀ/n: one mix leaves at most this share of any disagreement.

        For weights that change it describes their average over time. For weights that are only
        column stochastic, the norm is weighted by their Perron vector.

        >>> round(Topology.ring(12).delta, 2), Topology.complete(12).delta
        (0.91, 0.0)
        """
        return self._network.spectrum.delta

    def matrix(self, step: int = 0) -> torch.Tensor:
        """W at `step`, as a new dense float64 tensor. Lost and late messages do not show in it.

        >>> Topology.path(2).matrix().tolist()
        [[0.5, 0.5], [0.5, 0.5]]
        """
        return self._network.matrix(check_count("step", step, 0))

    def __repr__(self) -> str:
        return f"Topology({self._name}, n={self.n})"

    @classmethod
    def from_matrix(cls, W: Any, *, directed: bool = False) -> Topology:
        """From your own weights.

        Args:
            W: a doubly stochastic matrix, dense or sparse. W[i, j] weights what j sends to i.
            directed: if true, only the columns must sum to one, which suits `PushDIGing`.

        >>> round(Topology.from_matrix([[0.9, 0.1], [0.1, 0.9]]).delta, 2)
        0.8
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

        Args:
            path: the file; docs/graph-files.md lists the formats.
            weights: as for `Topology`, unless the file holds a weight matrix.
            directed: read links as one-way, where the format does not say.
            format: "edges", "adjacency", "weights" or "adjlist", where the content is ambiguous.
            largest_component: cut a disconnected graph down to its largest part.

        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "links.csv")
        ...     _ = path.write_text("source,target\\nOslo,Bergen\\nOslo,Paris")
        ...     Topology.from_file(path).nodes
        ['Bergen', 'Oslo', 'Paris']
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
        """A cycle of `n` agents, with `weights`. If `directed`, agent i sends only to i + 1.

        >>> Topology.ring(4, directed=True).matrix()[:, 0].tolist()
        [0.5, 0.5, 0.0, 0.0]
        """
        return cls.from_links("ring", families.circulant(_agents(n), [1], directed), weights)

    @classmethod
    def path(cls, n: int, weights: str = "metropolis") -> Topology:
        """A line of `n` agents, with `weights`.

        >>> Topology.path(3, "lazy_metropolis").matrix()[0].tolist()
        [0.75, 0.25, 0.0]
        """
        return cls.from_links("path", families.lattice(_agents(n), 1, wrap=False), weights)

    @classmethod
    def star(cls, n: int, weights: str = "metropolis") -> Topology:
        """Of `n` agents, with `weights`. Agent 0 is the hub.

        >>> Topology.star(4).matrix()[0].tolist()
        [0.25, 0.25, 0.25, 0.25]
        """
        return cls.from_links("star", families.star(_agents(n)), weights)

    @classmethod
    def complete(cls, n: int, weights: str = "metropolis") -> Topology:
        """Each of `n` agents is linked to all. With the default `weights`, a mix is their mean.

        >>> Topology.complete(1000).delta
        0.0
        """
        return cls._assemble("complete", Network((CompleteGraph(_agents(n), weights),)))

    @classmethod
    def grid(cls, n: int, weights: str = "metropolis", *, rows: int | None = None) -> Topology:
        """A rectangle of exactly `n` agents in `rows`, by default the squarest, with `weights`.

        >>> Topology.grid(6, rows=2).matrix()[0].nonzero().flatten().tolist()
        [0, 1, 3]
        """
        return cls.from_links("grid", families.lattice(_agents(n), rows, wrap=False), weights)

    @classmethod
    def torus(cls, n: int, weights: str = "metropolis", *, rows: int | None = None) -> Topology:
        """A `grid` of `n` agents in `rows`, with `weights`, whose opposite sides are joined.

        >>> round(Topology.torus(12).delta, 2)
        0.6
        """
        return cls.from_links("torus", families.lattice(_agents(n), rows, wrap=True), weights)

    @classmethod
    def hypercube(cls, n: int, weights: str = "metropolis") -> Topology:
        """Links agents whose numbers differ in one bit, with `weights`. `n` is a power of two.

        >>> Topology.hypercube(8).matrix()[0].nonzero().flatten().tolist()
        [0, 1, 2, 4]
        """
        return cls.from_links("hypercube", families.hypercube(_agents(n)), weights)

    @classmethod
    def exponential(
        cls, n: int, weights: str = "metropolis", *, directed: bool = False
    ) -> Topology:
        """Agent i is linked to i + 1, i + 2, i + 4, ..., around a circle of `n`, with `weights`.

        If `directed`, it only sends to them.

        >>> Topology.exponential(16, directed=True).matrix()[:, 0].nonzero().flatten().tolist()
        [0, 1, 2, 4, 8]
        """
        n = _agents(n)
        links = families.circulant(n, families.powers_of_two(n), directed)
        return cls.from_links("exponential", links, weights)

    @classmethod
    def one_peer_exponential(cls, n: int) -> Topology:
        """At each step each of `n` agents sends to one peer: i + 1, then i + 2, then i + 4, ...

        >>> Topology.one_peer_exponential(4).matrix(step=1)[:, 0].tolist()
        [0.5, 0.0, 0.5, 0.0]
        """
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
        """Each link among `n` agents is present with probability `p`, by default 2 ln(n) / n.

        It is drawn from `seed`, and has `weights`. If `directed`, each way is drawn on its own.

        >>> Topology.erdos_renyi(50, seed=1).delta < Topology.ring(50).delta
        True
        """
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
        """Each of `n` agents has `degree` neighbours (by default 4) from `seed`, with `weights`.

        >>> int(Topology.random_regular(10, degree=3).matrix()[0].count_nonzero())  # and itself
        4
        """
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
        """A ring of `n` agents, each linked to its `degree` nearest (by default 4), with `weights`.

        Each link is rewired with probability `p`, drawn from `seed`.

        >>> Topology.small_world(50, p=0.5).delta < Topology.small_world(50, p=0).delta
        True
        """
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
        """`n` points in the unit square, drawn from `seed`, with `weights`.

        They are linked within `radius`, by default √(2 ln n / πn).

        >>> bool(Topology.geometric(10, radius=1.5).matrix().all())
        True
        """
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
        """Cycle through several graphs, one a step. Only their union must be connected.

        Args:
            graphs: networkx graphs or static topologies. An agent that a graph leaves out has no
                link at that step.
            weights: the rule for the networkx graphs.

        >>> turns = Topology.sequence([nx.Graph([(0, 1)]), nx.Graph([(1, 2)])])
        >>> turns.matrix(0)[1].tolist(), turns.matrix(1)[1].tolist()
        ([0.5, 0.5, 0.0], [0.0, 0.5, 0.5])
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
        """At each step, drop each link with `probability`, drawn from `seed`, and weight the rest.

        Both ends know. With given or optimal weights, or with lost or late messages, the other
        links keep their weights, and a dropped one stays with its sender.

        >>> Topology.ring(4).with_link_failures(0.3)
        Topology(ring, 30% links failing, n=4)
        """
        return self._with_outage("link", probability, seed, "links failing")

    def with_sleeping_agents(self, probability: float, seed: int = 0) -> Topology:
        """At each step, each agent loses all its links with `probability`, drawn from `seed`.

        It still takes its local step.

        >>> Topology.ring(4).with_sleeping_agents(0.1)
        Topology(ring, 10% agents asleep, n=4)
        """
        return self._with_outage("agent", probability, seed, "agents asleep")

    def with_message_loss(self, probability: float, seed: int = 0) -> Topology:
        """Lose each message with `probability`, drawn from `seed`. Its sender does not know.

        The two ways of a link fail apart, and gradient tracking stays exact. The graph must be
        undirected, and neither compressed nor accelerated. Lost messages count as sent.

        >>> Topology.ring(4).with_message_loss(0.3)
        Topology(ring, 30% of messages lost, n=4)
        """
        if check_number("the probability of a lost message", probability, below=1) == 0:
            return self
        faults = self._network.faults or Faults()
        if faults.loss:
            raise InputError(f"{self} loses messages already")
        faults = faults._replace(loss=float(probability), loss_seed=check_count("seed", seed, 0))
        return self._with(f"{100 * probability:g}% of messages lost", faults=faults)

    def with_delays(self, most: int, seed: int = 0) -> Topology:
        """Deliver each message 0 to `most` steps late, all equally likely, drawn from `seed`.

        One that is overtaken is dropped. Each link holds `most` + 1 messages in memory, so `most`
        is at most 1,000. It combines with `with_message_loss`, and has its conditions.

        >>> Topology.ring(4).with_message_loss(0.3).with_delays(5)
        Topology(ring, 30% of messages lost, delays of 0 to 5, n=4)
        """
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
        """Make each mix of several Chebyshev-weighted `rounds`; "auto" takes ⌈1/√(1 − delta)⌉.

        The graph must be static and undirected. Each round counts in `gossip_rounds`.

        >>> ring = Topology.ring(100)
        >>> round(ring.delta, 3), ring.accelerated().delta < 0.5
        (0.999, True)
        """
        network = self._network
        if not network.constant or not network.symmetric or network.chebyshev:
            raise InputError(f"only a plain, static, undirected graph can be accelerated: {self}")
        if rounds == "auto":
            rounds = enough_rounds(self.delta)
        chebyshev = Chebyshev(check_count("rounds", rounds), network.spectrum)
        return self._with(f"{chebyshev.rounds} Chebyshev rounds", chebyshev=chebyshev)

    def compressed(self, bits: int) -> Topology:
        """Send 8 or 4 `bits` for each number. Exact algorithms stay exact.

        >>> Topology.ring(4).compressed(4)
        Topology(ring, 4 bits, n=4)
        """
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
