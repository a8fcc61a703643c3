"""Gossip across processes: one message to each neighbouring rank, with the rows that it needs."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.gossip import Gossip, Round, count_messages
from dlearn.mixing.mixer import Traffic
from dlearn.mixing.product import Product, product, representable
from dlearn.ranks.wire import Wire
from dlearn.topology.network import Network


class Plan(NamedTuple):
    """What this rank does in one round."""

    sends: dict[int, Tensor]  # rank -> which of our rows it needs
    receives: dict[int, int]  # rank -> how many of its rows we need
    weigh: Product  # our rows of W, on the received rows and our own in agent order


class RemoteGossip(Gossip):
    def __init__(self, network: Network, traffic: Traffic, wire: Wire) -> None:
        super().__init__(network, traffic)
        self._wire, self._placement = wire, wire.placement
        self._buffers: dict[tuple[str, torch.dtype], Tensor] = {}
        self._step = 0

    def _begin(self, step: int, rows: Tensor) -> Round:
        self._step = step
        return super()._begin(step, rows)

    def _prepare(self, step: int, like: Tensor) -> Round:
        exact = self.network.weights(step)
        weights = representable(exact, like.dtype).copy()
        weights.eliminate_zeros()
        placement = self._placement
        first, stop = placement.held.start, placement.held.stop

        needed = np.union1d(weights[first:stop].indices, np.arange(first, stop))
        owners, counts = np.unique(placement.owners(needed), return_counts=True)
        listeners, ours = weights[:, first:stop].nonzero()
        readers = placement.owners(listeners)
        sends = {
            int(rank): torch.from_numpy(np.unique(ours[readers == rank])).to(like.device)
            for rank in np.unique(readers)
            if rank != placement.ranks.rank
        }
        plan = Plan(
            sends,
            dict(zip(owners.tolist(), counts.tolist(), strict=True)),
            product(weights[first:stop][:, needed].sorted_indices(), like),
        )
        return Round(
            partial(self._mix, plan), partial(self._disagreement, plan), count_messages(exact)
        )

    def _mix(self, plan: Plan, rows: Tensor) -> Tensor:
        return plan.weigh(self._neighbourhood(plan, rows))

    def _disagreement(self, plan: Plan, rows: Tensor) -> Tensor:
        centred = self._neighbourhood(plan, rows).sub_(rows[0])
        return (rows - rows[0]).sub_(plan.weigh(centred))

    def _neighbourhood(self, plan: Plan, rows: Tensor) -> Tensor:
        """Our rows and our neighbours', in a buffer that the next round overwrites."""
        counts = list(plan.receives.values())
        inbox = self._buffer("inbox", sum(counts), rows)
        incoming = dict(zip(plan.receives, inbox.split(counts), strict=True))
        own = incoming.pop(self._placement.ranks.rank).copy_(rows)
        outgoing = {}
        for rank, chosen in plan.sends.items():
            if len(chosen) == len(own):
                outgoing[rank] = own
            else:
                outbox = self._buffer(f"to {rank}", len(chosen), rows)
                outgoing[rank] = torch.index_select(own, 0, chosen.to(own.device), out=outbox)
            self.traffic.wire_bytes += outgoing[rank].nbytes
        self._wire.exchange(self._step, incoming, outgoing)
        return inbox.to(rows.device)

    def _buffer(self, name: str, height: int, like: Tensor) -> Tensor:
        shape, key = (height, like.shape[1]), (name, like.dtype)
        if key not in self._buffers or len(self._buffers[key]) < math.prod(shape):
            self._buffers[key] = like.new_empty(math.prod(shape), device=self._wire.device)
        return self._buffers[key][: math.prod(shape)].view(shape)
