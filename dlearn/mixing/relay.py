"""Sums and maxima over all ranks, passed from neighbour to neighbour."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

from dlearn.topology.network import Network
from dlearn.transport.channel import Channel


class Relay:
    """Unlike a collective call, it keeps to the graph's links and to the channel's timeout."""

    def __init__(self, network: Network, channel: Channel) -> None:
        self._channel = channel
        self._parent: list[int] = []
        self._children: list[int] = []
        placement, transport = channel.placement, channel.placement.transport
        if transport.size > 1:
            tails = placement.owners(np.concatenate([one.links.tails for one in network.graphs]))
            heads = placement.owners(np.concatenate([one.links.heads for one in network.graphs]))
            links = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (transport.size,) * 2)
            root = int(placement.owners(np.array(0)))
            parents = breadth_first_order(links, root, directed=False)[1]
            self._parent = [] if transport.rank == root else [int(parents[transport.rank])]
            self._children = np.flatnonzero(parents == transport.rank).tolist()

    def reduce(
        self, step: int, values: Tensor, combine: Callable[[Tensor, Tensor], Tensor], label: str
    ) -> Tensor:
        """Every rank's `values`, combined up a tree of ranks and handed down again."""
        if not (self._parent or self._children):
            return values
        channel = self._channel
        total = values.to(channel.device, copy=True).contiguous()
        parts = {child: torch.empty_like(total) for child in self._children}
        channel.exchange(step, parts, {}, label)
        for part in parts.values():
            total = combine(total, part)
        channel.exchange(step, {}, dict.fromkeys(self._parent, total), label)
        channel.exchange(step, dict.fromkeys(self._parent, total), {}, label)
        channel.exchange(step, {}, dict.fromkeys(self._children, total), label)
        return total.to(values.device)

    def swap(self, step: int, values: Tensor, label: str) -> Callable[[], dict[int, Tensor]]:
        """Send `values` to the ranks next to this one in the tree. The call returns theirs."""
        own = values.to(self._channel.device)
        theirs = {rank: torch.empty_like(own) for rank in self._parent + self._children}
        finish = self._channel.start(step, theirs, dict.fromkeys(theirs, own), label)

        def receive() -> dict[int, Tensor]:
            finish()
            return {rank: other.to(values.device) for rank, other in theirs.items()}

        return receive
