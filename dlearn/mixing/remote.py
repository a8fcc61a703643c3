"""Gossip across processes: one message to each neighbouring rank, with the rows that it needs."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.gossip import Gossip, Round, count_messages
from dlearn.mixing.mixer import Traffic
from dlearn.mixing.product import Product, product, representable
from dlearn.mixing.routes import find_routes
from dlearn.tensors import recycled, upload
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel

PIECES = 4  # of a mix in place. More would save memory, and wait longer on a distant link.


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
        in_place = partial(self._mix_in_place, plan)
        return Round(mix, disagreement, count_messages(exact), mix_in_place=in_place)

    def _mix(self, plan: Plan, rows: Tensor) -> Tensor:
        if plan.lone is None or not plan.receives:
            return self._weigh(plan, rows, self._swap(plan, rows))
        # For one long row, memory traffic is the cost: the first message lands in the result.
        mixed = recycled(rows, rows.shape)
        others = [self._buffer(f"inbox {turn}", 1, rows) for turn in range(1, len(plan.receives))]
        self._start(plan, rows, [mixed, *others])()
        return _weigh_lone(plan.lone, rows, [mixed, *others], out=mixed)

    def _mix_in_place(self, plan: Plan, rows: Tensor) -> None:
        """In pieces, of which the next is on its way while one is weighed."""
        pieces, counts = rows.chunk(PIECES, dim=1), list(plan.receives.values())

        def start(number: int) -> tuple[Tensor, Callable[[], None]]:
            inbox = self._buffer(f"inbox {number % 2}", sum(counts), pieces[number])
            return inbox, self._start(plan, pieces[number], inbox.split(counts), number + 1)

        ahead = start(0)
        for number, piece in enumerate(pieces):
            inbox, finish = ahead
            if number + 1 < len(pieces):
                ahead = start(number + 1)
            finish()
            if plan.lone and counts:
                _weigh_lone(plan.lone, piece, inbox.split(1), out=piece)
            else:
                piece.copy_(self._weigh(plan, piece, inbox.to(rows.device)))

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
        self._start(plan, rows, inbox.split(counts))()
        return inbox.to(rows.device)

    def _start(
        self, plan: Plan, rows: Tensor, inboxes: Sequence[Tensor], piece: int = 0
    ) -> Callable[[], None]:
        own, outgoing = rows.to(self._channel.device).contiguous(), {}
        for rank, chosen in plan.sends.items():
            if len(chosen) == len(own):
                outgoing[rank] = own
            else:
                outbox = self._buffer(f"to {rank} {piece % 2}", len(chosen), rows)
                outgoing[rank] = torch.index_select(own, 0, upload(chosen, own.device), out=outbox)
            self.traffic.wire_bytes += outgoing[rank].nbytes
        incoming = dict(zip(plan.receives, inboxes, strict=True))
        topic = f"{self.subject} piece {piece}" if piece else self.subject
        return self._channel.start(self.step, incoming, outgoing, topic)

    def _buffer(self, name: str, height: int, like: Tensor) -> Tensor:
        shape, key = (height, like.shape[1]), (name, like.dtype)
        if key not in self._buffers or len(self._buffers[key]) < math.prod(shape):
            self._buffers[key] = like.new_empty(math.prod(shape), device=self._channel.device)
        return self._buffers[key][: math.prod(shape)].view(shape)


def _weigh_lone(
    weights: list[float], own: Tensor, inboxes: Sequence[Tensor], out: Tensor
) -> Tensor:
    """Our row and those of our neighbours, the first of which it overwrites."""
    (own_weight, first_weight, *other_weights), (first, *others) = weights, inboxes
    if other_weights in ([], [first_weight]) and sum(weights) == 1:  # A ring saves a pass.
        if others:
            first.lerp_(others[0], 0.5)
        return torch.lerp(first, own, own_weight, out=out)
    torch.add(first.mul_(first_weight), own, alpha=own_weight, out=out)
    for row, weight in zip(others, other_weights, strict=True):
        out.add_(row, alpha=weight)
    return out
