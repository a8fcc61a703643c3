"""Sums and maxima over all ranks, passed from neighbour to neighbour."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

from dlearn.ranks.wire import Wire
from dlearn.topology.network import Network


class Relay:
    """Unlike a collective call, it keeps to the graph's links and to the wire's timeout."""

    def __init__(self, network: Network, wire: Wire) -> None:
        self._wire = wire
        self._parent: list[int] = []
        self._children: list[int] = []
        placement, ranks = wire.placement, wire.placement.ranks
        if ranks.size > 1:
            tails = placement.owners(np.concatenate([one.links.tails for one in network.graphs]))
            heads = placement.owners(np.concatenate([one.links.heads for one in network.graphs]))
            links = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (ranks.size,) * 2)
            root = int(placement.owners(np.array(0)))
            parents = breadth_first_order(links, root, directed=False)[1]
            self._parent = [] if ranks.rank == root else [int(parents[ranks.rank])]
            self._children = np.flatnonzero(parents == ranks.rank).tolist()

    def reduce(
        self, step: int, values: Tensor, combine: Callable[[Tensor, Tensor], Tensor], label: str
    ) -> Tensor:
        """Every rank's `values`, combined up a tree of ranks and handed down again."""
        if not (self._parent or self._children):
            return values
        wire = self._wire
        total = values.to(wire.device, copy=True).contiguous()
        parts = {child: torch.empty_like(total) for child in self._children}
        wire.exchange(step, parts, {}, label)
        for part in parts.values():
            total = combine(total, part)
        wire.exchange(step, {}, dict.fromkeys(self._parent, total), label)
        wire.exchange(step, dict.fromkeys(self._parent, total), {}, label)
        wire.exchange(step, {}, dict.fromkeys(self._children, total), label)
        return total.to(values.device)
