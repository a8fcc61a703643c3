"""Gossip whose messages may be lost or late, which stays exact.

Agent i adds up, in F_ij, all that it has taken from its link to j:

    send m_ij = w_ij u_i − F_ij/4
    d_ij = (the newest m_ji that has arrived, even if it was used before) − w_ij u_i − F_ij/4
    F_ij += d_ij;    mix(u)_i = u_i + Σ_j d_ij

d_ij is 0 until a first message arrives. Without faults F_ij = −F_ji, and this is W u. With them,
the rows' sum is off by Σ F, and each message pays back a part of its link's F_ij + F_ji. So the
agents come to rest only where they agree and the sum is whole.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.gossip import Round, count_messages
from dlearn.mixing.mixer import Traffic
from dlearn.mixing.routes import Routes, find_routes
from dlearn.mixing.streams import StreamGossip
from dlearn.mixing.ways import Ways
from dlearn.tensors import upload
from dlearn.topology.faults import PAYBACK, Faults
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel


class Memory(NamedTuple):
    """Of one stream. Each has a row for each way i → j whose agent i is here."""

    taken: Tensor  # F_ij
    mail: Tensor  # [:, k] is the newest m_ji, of those sent so far, as it will be k steps later
    heard: Tensor  # [:, k] says whether there is one


class Plan(NamedTuple):
    """What this rank does in one round."""

    weights: Tensor  # w_ij; in a sequence of graphs, the largest that the link has
    shares: Tensor  # how much of that weight the link has now, by which d_ij is multiplied
    is_up: np.ndarray
    agents: Tensor  # the row of each way's agent i
    back: Tensor  # the row of its opposite; for one on another rank any row, to be replaced
    later: Tensor  # the slot of the mail that each slot takes over after a step
    routes: Routes  # of rows of our memory: whose m_ij to send, and whose m_ji comes in


class FaultyGossip(StreamGossip):
    """All messages do travel, and count as sent. Their receivers drop them, or hold them back."""

    def __init__(
        self, network: Network, faults: Faults, traffic: Traffic, channel: Channel
    ) -> None:
        super().__init__(network, traffic)
        self._faults, self._channel, self._ways = faults, channel, Ways(network)
        ways, placement = self._ways, channel.placement
        self._own = ways.sent_by(placement.held)
        self._opposite = ways.opposite()
        self._back = self._opposite[self._own]
        self._agents = torch.from_numpy(ways.senders[self._own] - placement.held.start)
        self._weights = np.max([ways.weights(graph.matrix) for graph in network.graphs], axis=0)
        self._routes = find_routes(ways.reach(network), ways.senders, placement)
        is_here = np.isin(self._back, self._own)
        self._rows_back = torch.from_numpy(np.searchsorted(self._own, self._back) * is_here)
        self._memories: dict[str, Memory] = {}

    def snapshot(self) -> dict[str, Any]:
        saved = dict(self._restored)
        counts = self._agents.bincount(minlength=len(self._channel.placement.held)).tolist()
        for stream, memory in self._memories.items():
            for part, rows in zip(Memory._fields, memory, strict=True):
                saved[f"{stream}:{part}"] = list(rows.split(counts))
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        """It holds no step's number, so the messages in flight go on from any step."""
        super().restore(saved)
        self._memories = {}

    def write_off(self) -> None:
        self.restore({})

    def _prepare(self, step: int, like: Tensor) -> Round:
        matrix, delay = self.network.weights(step), self._faults.delay
        now, opposite = self._ways.weights(matrix), self._opposite
        shares = np.divide(now, self._weights, out=np.zeros_like(now), where=now > 0)

        def our_rows(routes: dict[int, np.ndarray], are_ours: bool) -> dict[int, np.ndarray]:
            up = {rank: ways[now[ways] > 0] for rank, ways in routes.items()}
            return {
                rank: np.searchsorted(self._own, ways if are_ours else opposite[ways])
                for rank, ways in up.items()
                if len(ways)
            }

        plan = Plan(
            upload(torch.from_numpy(self._weights[self._own, None]), like.device, like.dtype),
            upload(torch.from_numpy(shares[self._own, None]), like.device, like.dtype),
            now[self._own] > 0,
            upload(self._agents, like.device),
            upload(self._rows_back, like.device),
            torch.arange(1, delay + 2, device=like.device).clamp_(max=delay),
            Routes(our_rows(self._routes.sends, True), our_rows(self._routes.receives, False)),
        )
        gain = partial(self._gain, plan)
        return Round(
            lambda rows: gain(rows).add_(rows),
            lambda rows: gain(rows).neg_(),
            count_messages(matrix),
        )

    def _gain(self, plan: Plan, rows: Tensor) -> Tensor:
        """Σ_j d_ij."""
        stream = self._next_stream(rows.shape[1], self.network.repeats)
        taken, mail, heard = self._memory(stream, rows)
        offered = rows.index_select(0, plan.agents).mul_(plan.weights)
        incoming = self._swap(plan, offered.sub(taken, alpha=PAYBACK))
        # A message fills the slots from its arrival on, and so drops those that it overtakes.
        is_there = upload(self._arrivals(plan), rows.device)
        mail = torch.where(is_there, incoming.unsqueeze(1), mail.index_select(1, plan.later))
        heard = heard.index_select(1, plan.later).logical_or_(is_there)
        d = (mail.select(1, 0) - offered).sub_(taken, alpha=PAYBACK)
        d.mul_(plan.shares * heard.select(1, 0))
        total = d.add_(taken)
        self._memories[stream] = Memory(total, mail, heard)
        # The rows get what F recorded. A part of d that it rounded away would leak at every step.
        return rows.new_zeros(rows.shape).index_add_(0, plan.agents, total - taken)

    def _arrivals(self, plan: Plan) -> Tensor:
        """[:, k] says whether this round's m_ji will have arrived k steps from now."""
        lateness = self._faults.lateness(len(self._weights), self.step)[self._back]
        has_come = lateness[:, None] <= np.arange(self._faults.delay + 1)
        return torch.from_numpy((has_come & plan.is_up[:, None])[:, :, None])

    def _swap(self, plan: Plan, messages: Tensor) -> Tensor:
        """m_ji in the place of each m_ij."""
        swapped, (sends, receives) = messages.index_select(0, plan.back), plan.routes

        def index(rows: np.ndarray) -> Tensor:
            return upload(torch.from_numpy(rows), messages.device)

        if sends:
            device = self._channel.device
            outgoing = {rank: messages[index(sent)].to(device) for rank, sent in sends.items()}
            incoming = {rank: torch.empty_like(sent) for rank, sent in outgoing.items()}
            self.traffic.wire_bytes += sum(sent.nbytes for sent in outgoing.values())
            self._channel.exchange(self.step, incoming, outgoing, self.subject)
            for rank, places in receives.items():
                swapped[index(places)] = incoming[rank].to(swapped.device)
        return swapped

    def _memory(self, stream: str, like: Tensor) -> Memory:
        if stream in self._memories:
            taken, mail, heard = self._memories[stream]
        elif f"{stream}:taken" in self._restored:
            saved = (self._restored.pop(f"{stream}:{part}") for part in Memory._fields)
            taken, mail, heard = map(torch.cat, saved)
        else:
            ways, slots, width = len(self._own), self._faults.delay + 1, like.shape[1]
            taken, mail = like.new_zeros(ways, width), like.new_zeros(ways, slots, width)
            heard = torch.zeros(ways, slots, 1, dtype=torch.bool)
        return Memory(taken.to(like), mail.to(like), heard.to(like.device))
