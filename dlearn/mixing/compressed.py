"""Gossip with few bits a number, which stays exact.

Sender and receivers keep the same copy h of what was sent, and only its correction travels:

    h += Q(u − h);    mix(u) = u − (I − W) h

The sum of the rows is kept whatever Q does, and the corrections shrink as a run converges.
Koloskova, Stich and Jaggi, "Decentralized Stochastic Optimization and Gossip Algorithms with
Compressed Communication", 2019.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dlearn.mixing.gossip import Round, count_messages
from dlearn.mixing.mixer import Traffic
from dlearn.mixing.product import Product, product, representable
from dlearn.mixing.quantizer import Quantized, Quantizer
from dlearn.mixing.routes import find_routes
from dlearn.mixing.streams import StreamGossip
from dlearn.mixing.ways import Ways
from dlearn.tensors import recycled
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel

PIECE = 2**18  # numbers
Index = Tensor | slice
_quantizer = cache(Quantizer)


class Plan(NamedTuple):
    """What this rank does in one round. "Copies" are rows of the table that it keeps."""

    copies: Index  # of our ways that are in use
    senders: Index  # their agents, among ours
    sends: dict[int, Index]  # rank -> which of their corrections it needs
    receives: dict[int, tuple[int, Index]]  # rank -> how many it sends, and for which copies
    disagreement: Product  # on all our copies


class Part(NamedTuple):
    """Some columns of the rows to mix, and of the copies."""

    quantizer: Quantizer
    values: Tensor
    copies: Tensor


class CompressedGossip(StreamGossip):
    """Each stream has a table of copies: of our own ways, and of those that reach our agents."""

    def __init__(self, network: Network, traffic: Traffic, channel: Channel) -> None:
        super().__init__(network, traffic)
        self._channel, self._ways = channel, Ways(network)
        placement, senders = channel.placement, self._ways.senders
        self._own = self._ways.sent_by(placement.held)
        self._ever = find_routes(self._ways.reach(network), senders, placement)
        self._kept = np.sort(np.concatenate([self._own, *self._ever.receives.values()]))
        self._tables: dict[str, Tensor] = {}
        self._widths: list[int] = []

    def mix(self, step: int, rows: Tensor) -> Tensor:
        return self.mix_together(step, [rows])[0]

    def mix_in_place(self, step: int, rows: Tensor) -> None:
        self._widths = [rows.shape[1]]
        super().mix_in_place(step, rows)

    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        self._widths = [rows.shape[1]]
        return super().disagreement(step, rows)

    def mix_together(self, step: int, matrices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """One message, in which each matrix has scales of its own."""
        self._widths = [rows.shape[1] for rows in matrices]
        joined = matrices[0] if len(matrices) == 1 else torch.cat(list(matrices), dim=1)
        return tuple(part.contiguous() for part in super().mix(step, joined).split(self._widths, 1))

    def snapshot(self) -> dict[str, Any]:
        """Only our own ways' copies: the others are their senders' to save."""
        saved = dict(self._restored)
        held = self._channel.placement.held
        counts = np.bincount(self._ways.senders[self._own] - held.start, minlength=len(held))
        for stream, table in self._tables.items():
            own = table[self._places(self._own)]
            saved[stream] = list(own.split(counts.tolist())) if self._ways.per_link else own
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        """Copies that are dropped start at zero, which is as exact."""
        super().restore(saved)
        self._tables = {}

    def _row_bytes(self, rows: Tensor) -> int:
        return sum(quantizer.row_bytes for quantizer in self._quantizers(rows))

    def _prepare(self, step: int, like: Tensor) -> Round:
        exact, placement = self.network.weights(step), self._channel.placement
        held, senders = placement.held, self._ways.senders
        matrix = self._ways.disagreement(representable(exact, like.dtype))
        sends, receives = find_routes(matrix, senders, placement)
        used = np.intersect1d(self._own, matrix.indices) if self._ways.per_link else self._own
        plan = Plan(
            self._places(used),
            _index(senders[used] - held.start),
            {rank: _index(np.searchsorted(used, sent)) for rank, sent in sends.items()},
            {rank: (len(got), self._places(got)) for rank, got in receives.items()},
            product(matrix[held.start : held.stop][:, self._kept].sorted_indices(), like),
        )
        mix, disagreement = partial(self._mix, plan), partial(self._disagreement, plan)
        in_place = partial(self._mix, plan, in_place=True)
        return Round(mix, disagreement, count_messages(exact), mix_in_place=in_place)

    def _mix(self, plan: Plan, rows: Tensor, in_place: bool = False) -> Tensor:
        mixed = rows if in_place else recycled(rows, rows.shape)
        for columns, copies in self._corrected_copies(plan, rows):
            torch.sub(rows[:, columns], plan.disagreement(copies), out=mixed[:, columns])
        return mixed

    def _disagreement(self, plan: Plan, rows: Tensor) -> Tensor:
        removed = recycled(rows, rows.shape)
        is_centred = self.network.doubly_stochastic  # I − W then ignores a common shift.
        for columns, copies in self._corrected_copies(plan, rows):
            removed[:, columns] = plan.disagreement(copies - copies[:1] if is_centred else copies)
        return removed

    def _corrected_copies(self, plan: Plan, rows: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """A long row travels in pieces, so that the work on one overlaps the sending of another."""
        table, quantizers = self._table(rows), self._quantizers(rows)
        widths = [quantizer.width for quantizer in quantizers]
        parts = list(map(Part, quantizers, rows.split(widths, 1), table.split(widths, 1)))
        messages = [parts] if rows.shape[1] <= PIECE else [[part] for part in parts]
        arrivals = [self._send(plan, message, number) for number, message in enumerate(messages)]
        end = 0
        for message, receive in zip(messages, arrivals, strict=True):
            receive()
            start, end = end, end + sum(part.quantizer.width for part in message)
            yield slice(start, end), table[:, start:end]

    def _send(self, plan: Plan, parts: list[Part], number: int) -> Callable[[], None]:
        """Send one message's corrections, and return the call that takes the neighbours' in."""
        channel, packed = self._channel, []
        for quantizer, values, copies in parts:
            correction = quantizer.quantize_difference(values[plan.senders], copies[plan.copies])
            if plan.sends:
                packed.append(quantizer.pack(correction).to(channel.device))
            _correct(copies, plan.copies, quantizer, correction)
        sizes = [part.quantizer.row_bytes for part in parts]
        outgoing = {rank: torch.cat(packed, dim=1)[chosen] for rank, chosen in plan.sends.items()}
        incoming = {
            rank: torch.empty(count, sum(sizes), dtype=torch.int8, device=channel.device)
            for rank, (count, _) in plan.receives.items()
        }
        self.traffic.wire_bytes += sum(one.nbytes for one in outgoing.values())
        finish = channel.start(self.step, incoming, outgoing, f"{self.subject} piece {number}")

        def receive() -> None:
            finish()
            for rank, (_, places) in plan.receives.items():
                for part, bits in zip(parts, incoming[rank].split(sizes, dim=1), strict=True):
                    correction = part.quantizer.unpack(bits.to(part.copies.device))
                    _correct(part.copies, places, part.quantizer, correction)

        return receive

    def _table(self, rows: Tensor) -> Tensor:
        """The copies of the stream whose turn it is."""
        stream = self._next_stream(rows.shape[1])
        if stream not in self._tables:
            self._tables[stream] = rows.new_zeros(len(self._kept), rows.shape[1])
            if stream in self._restored:
                self._fill(self._tables[stream], self._restored.pop(stream))
        self._tables[stream] = self._tables[stream].to(rows)
        return self._tables[stream]

    def _fill(self, table: Tensor, own: Tensor | list[Tensor]) -> None:
        """Put restored copies back, and hand them in full to the ranks that keep them too."""
        table[self._places(self._own)] = (torch.cat(own) if isinstance(own, list) else own).to(
            table
        )
        device, (sends, receives) = self._channel.device, self._ever
        outgoing = {rank: table[self._places(sent)].to(device) for rank, sent in sends.items()}
        incoming = {
            rank: table.new_empty(len(got), table.shape[1], device=device)
            for rank, got in receives.items()
        }
        self._channel.exchange(self.step, incoming, outgoing, "copies")
        for rank, got in receives.items():
            table[self._places(got)] = incoming[rank].to(table)

    def _quantizers(self, rows: Tensor) -> list[Quantizer]:
        pieces = [min(PIECE, w - start) for w in self._widths for start in range(0, w, PIECE)]
        return [_quantizer(self.network.bits, width, rows.dtype) for width in pieces]

    def _places(self, ways: np.ndarray) -> Index:
        return _index(np.searchsorted(self._kept, ways))


def _correct(copies: Tensor, places: Index, quantizer: Quantizer, correction: Quantized) -> None:
    corrected = quantizer.add_to(copies[places], correction)
    if isinstance(places, Tensor):  # That was a copy, where a slice gives a view.
        copies[places] = corrected


def _index(numbers: np.ndarray) -> Index:
    """A slice where that will do, since it picks rows without a copy."""
    if len(numbers) and (np.diff(numbers) == 1).all():
        return slice(int(numbers[0]), int(numbers[-1]) + 1)
    return torch.from_numpy(numbers)
