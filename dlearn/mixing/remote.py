"""Gossip across processes: one message to each neighbouring rank, with the rows that it needs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.gossip import Gossip, Round, count_messages
from dlearn.mixing.mixer import Traffic
from dlearn.mixing.product import Product, product, representable
from dlearn.mixing.routes import find_routes
from dlearn.tensors import recycled
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel


class Plan(NamedTuple):
    """What this rank does in one round."""

    sends: dict[int, Tensor]  # rank -> which of our rows it needs
    receives: dict[int, int]  # rank -> how many of its rows we need
    weigh_own: Product  # our rows of W, on our own rows
    weigh_received: Product  # and on the received ones, in agent order
    lone: list[float] | None  # the same weights as numbers, if we and each message hold one row


class RemoteGossip(Gossip):
    def __init__(self, network: Network, traffic: Traffic, channel: Channel) -> None:
        super().__init__(network, traffic)
        self._channel, self._placement = channel, channel.placement
        self._buffers: dict[tuple[str, torch.dtype], Tensor] = {}

    def _prepare(self, step: int, like: Tensor) -> Round:
        exact, held = self.network.weights(step), self._placement.held
        weights = representable(exact, like.dtype).copy()
        weights.eliminate_zeros()
        sends, receives = find_routes(weights, np.arange(self.network.n), self._placement)
        ours = weights[held.start : held.stop]
        own = ours[:, held.start : held.stop]
        received = ours[:, np.concatenate([np.zeros(0, int), *receives.values()])].sorted_indices()
        counts = [len(held), *map(len, receives.values())]
        is_lone = max(counts) == 1 and like.device == self._channel.device
        plan = Plan(
            {rank: torch.from_numpy(agents - held.start) for rank, agents in sends.items()},
            {rank: len(agents) for rank, agents in receives.items()},
            product(own, like),
            product(received, like),
            [own.sum(), *received.toarray()[0]] if is_lone else None,
        )
        mix, disagreement = partial(self._mix, plan), partial(self._disagreement, plan)
        return Round(mix, disagreement, count_messages(exact))

    def _mix(self, plan: Plan, rows: Tensor) -> Tensor:
        if plan.lone is None or not plan.receives:
            return self._weigh(plan, rows, self._swap(plan, rows))
        # For one long row, memory traffic is the cost: the first message lands in the result.
        mixed = recycled(rows, rows.shape)
        others = [self._buffer(f"inbox {turn}", 1, rows) for turn in range(1, len(plan.receives))]
        self._exchange(plan, rows, [mixed, *others])
        own_weight, first_weight, *other_weights = plan.lone
        if other_weights in ([], [first_weight]) and sum(plan.lone) == 1:  # A ring saves a pass.
            if others:
                mixed.lerp_(others[0], 0.5)
            return mixed.lerp_(rows, own_weight)
        mixed.mul_(first_weight).add_(rows, alpha=own_weight)
        for row, weight in zip(others, other_weights, strict=True):
            mixed.add_(row, alpha=weight)
        return mixed

    def _disagreement(self, plan: Plan, rows: Tensor) -> Tensor:
        received = self._swap(plan, rows)
        if self.network.doubly_stochastic:  # I − W then ignores a common shift.
            rows, received = rows - rows[0], received.sub_(rows[0])
        return self._weigh(plan, rows, received).neg_().add_(rows)

    @staticmethod
    def _weigh(plan: Plan, rows: Tensor, received: Tensor) -> Tensor:
        mixed = plan.weigh_own(rows)
        return mixed.add_(plan.weigh_received(received)) if len(received) else mixed

    def _swap(self, plan: Plan, rows: Tensor) -> Tensor:
        """Our neighbours' rows, in a buffer that the next round overwrites."""
        counts = list(plan.receives.values())
        inbox = self._buffer("inbox", sum(counts), rows)
        self._exchange(plan, rows, inbox.split(counts))
        return inbox.to(rows.device)

    def _exchange(self, plan: Plan, rows: Tensor, inboxes: Sequence[Tensor]) -> None:
        own, outgoing = rows.to(self._channel.device).contiguous(), {}
        for rank, chosen in plan.sends.items():
            if len(chosen) == len(own):
                outgoing[rank] = own
            else:
                outbox = self._buffer(f"to {rank}", len(chosen), rows)
                outgoing[rank] = torch.index_select(own, 0, chosen.to(own.device), out=outbox)
            self.traffic.wire_bytes += outgoing[rank].nbytes
        incoming = dict(zip(plan.receives, inboxes, strict=True))
        self._channel.exchange(self.step, incoming, outgoing, self.subject)

    def _buffer(self, name: str, height: int, like: Tensor) -> Tensor:
        shape, key = (height, like.shape[1]), (name, like.dtype)
        if key not in self._buffers or len(self._buffers[key]) < math.prod(shape):
            self._buffers[key] = like.new_empty(math.prod(shape), device=self._channel.device)
        return self._buffers[key][: math.prod(shape)].view(shape)
