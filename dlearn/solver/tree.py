"""Tree: exact sums that go up a graph's links to its centre, and an answer that comes down."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra
from torch import Tensor

from dlearn.mixing import Traffic
from dlearn.topology.graph import CompleteGraph
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel

MAX_SWEEPS = 16  # in search of the centre


class Tree:
    """`traffic` counts as if each agent were on its own. Those of one process add up in memory."""

    def __init__(self, network: Network, channel: Channel, traffic: Traffic) -> None:
        self._network, self._channel, self._traffic = network, channel, traffic
        links = _links(network)
        self.root = _centre(links)
        self._parents = breadth_first_order(links, self.root, directed=False)[1]
        self._parents[self.root] = self.root
        self._height = int(_distances(links, self.root).max())

        placement, rank = channel.placement, channel.placement.transport.rank
        self.decides = self.root in placement.held
        tails, heads = map(placement.owners, links.nonzero())
        shape = (placement.transport.size,) * 2
        between = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape)
        top = int(placement.owners(np.array(self.root)))
        above = breadth_first_order(between, top, directed=False)[1]
        self._above = [] if self.decides else [int(above[rank])]
        self._below = np.flatnonzero(above == rank).tolist()
        self._subtotal = torch.empty(0)

    def up(self, values: Tensor) -> Tensor:
        """The part above is sent by `down`, in the exchange that fetches its answer."""
        total = values.to(self._channel.device)
        parts = {rank: torch.empty_like(total) for rank in self._below}
        self._exchange(parts, {})
        self._subtotal = sum(parts.values(), total)
        return self._subtotal.to(values.device)

    def down(self, values: Tensor) -> Tensor:
        answer, subtotal = values.to(self._channel.device, copy=True), self._subtotal
        self._exchange(dict.fromkeys(self._above, answer), dict.fromkeys(self._above, subtotal))
        self._exchange({}, dict.fromkeys(self._below, answer))
        traffic = self._traffic
        traffic.rounds += self._rounds(traffic.rounds)
        traffic.bytes_sent += (self._network.n - 1) * (subtotal.nbytes + answer.nbytes)
        traffic.wire_bytes += len(self._above) * subtotal.nbytes + len(self._below) * answer.nbytes
        return answer.to(values.device)

    def _exchange(self, incoming: dict[int, Tensor], outgoing: dict[int, Tensor]) -> None:
        if incoming or outgoing:
            self._channel.exchange(self._traffic.rounds, incoming, outgoing, "Newton's sum")

    def _rounds(self, first: int) -> int:
        """Of a sum that begins in round `first`. A message waits until its link is up."""
        network, parents, clock = self._network, self._parents, first
        if network.static:
            return 2 * self._height
        agents = np.arange(network.n)
        for is_upwards in (True, False):
            waiting = agents != self.root  # for the message on the link to its parent
            while waiting.any():
                if is_upwards:
                    is_ready = np.bincount(parents[waiting], minlength=network.n) == 0
                else:
                    is_ready = ~waiting[parents]
                waiting &= ~(is_ready & (network.weights(clock)[agents, parents] != 0))
                clock += 1
        return clock - first


def _links(network: Network) -> sparse.csr_array:
    """Those that ever carry weight; of a complete graph, only the first agent's."""
    n, graphs = network.n, network.graphs
    if any(isinstance(graph, CompleteGraph) for graph in graphs):
        tails, heads = np.zeros(n - 1, np.int64), np.arange(1, n)
    else:
        tails = np.concatenate([graph.links.tails[graph.weights != 0] for graph in graphs])
        heads = np.concatenate([graph.links.heads[graph.weights != 0] for graph in graphs])
    return sparse.csr_array((np.ones(len(tails)), (tails, heads)), (n, n))


def _centre(links: sparse.csr_array) -> int:
    """The agent whose farthest is nearest, or the best that a few searches find."""
    at_least, reach = np.zeros(links.shape[0]), {}
    for _ in range(MAX_SWEEPS):
        agent = int(at_least.argmin())
        distances = _distances(links, agent)
        reach[agent] = distances.max()
        if min(reach.values()) <= at_least[agent]:
            break
        at_least = np.maximum(at_least, _distances(links, int(distances.argmax())))
    return min(reach, key=reach.__getitem__)


def _distances(links: sparse.csr_array, agent: int) -> np.ndarray:
    return dijkstra(links, directed=False, indices=agent, unweighted=True)
