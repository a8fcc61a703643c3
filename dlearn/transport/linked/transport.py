"""A transport on links: messages go to neighbours, and sums up and down a tree of them."""

from collections.abc import Callable, Mapping
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.transport.interface import Label, Messages, Reduction, Transport
from dlearn.transport.linked.frames import Expected
from dlearn.transport.linked.links import Bytes
from dlearn.transport.linked.membership import IN, in_phase
from dlearn.transport.linked.node import Node

SUM, GATHER, BYTES = -1, -2, -3  # tags; those of labels are never negative
MAX_GATHERED = 2**28  # bytes
ANY_LENGTH = 2**62  # for checkpoints, which travel only inside a cluster


class LinkedTransport(Transport):
    """For the members of the view that is agreed now. Once that changes, calls raise `Regrouped`.

    Ranks keep their numbers, and what is gathered has an entry for each member.
    """

    def __init__(self, node: Node, between_sites: bool) -> None:
        super().__init__(node.rank, len(node.graph), node.usage)
        self.node, self.between_sites, view = node, between_sites, node.membership.agreed
        self.epoch, self.members = sum(view), in_phase(view, IN)
        self._channels = 0

    def name_of(self, rank: int) -> str:
        return self.node.names[rank]

    def new_channel(self) -> int:
        self._channels += 1
        return self._channels

    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        node = self.node
        if strangers := {*incoming, *outgoing} - node.links.first.keys():
            raise InputError(
                f"the topology links {self.name_of(self.rank)} with "
                f"{self.name_of(min(strangers))}, and the roster does not: use sites.topology"
            )
        with node.lock:
            node.check(self.epoch)
            self.usage.exchanges += bool(incoming or outgoing)
            for peer, rows in outgoing.items():
                node.send(peer, label.tag, _memory(rows))
            due = {
                peer: node.expect(peer, Expected(label.tag, _memory(rows)))
                for peer, rows in incoming.items()
            }
        return lambda: self._receive(due, label.timeout, label.moment)

    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        parent, children = self._tree
        total = values.detach().to("cpu", copy=True).contiguous()
        parts = {child: torch.empty_like(total) for child in children}
        self.usage.collectives += 1
        self._swap(SUM, {}, {child: _memory(part) for child, part in parts.items()})
        for part in parts.values():
            total = total + part if reduction == "sum" else torch.maximum(total, part)
        above = dict.fromkeys(parent, _memory(total))
        self._swap(SUM, above, above)
        self._swap(SUM, dict.fromkeys(children, _memory(total)), {})
        return total.to(values.device)

    def gather_bytes(self, payload: bytes) -> list[bytes]:
        parent, children = self._tree
        self.usage.collectives += 1
        below = self._swap(GATHER, {}, dict.fromkeys(children))
        packed = b"".join([self.rank.to_bytes(4), len(payload).to_bytes(8), payload, *below])
        if parent:
            [packed] = self._swap(GATHER, {parent[0]: packed}, {parent[0]: None})
        self._swap(GATHER, dict.fromkeys(children, packed), {})
        parts, at = dict[int, bytes](), 0
        while at < len(packed) and len(parts) < len(self.members):
            rank, length = (int.from_bytes(packed[at + a : at + b]) for a, b in ((0, 4), (4, 12)))
            parts[rank], at = packed[at + 12 : at + 12 + length], at + 12 + length
        if sorted(parts) != self.members:
            self.node.halt("what the sites gathered does not hold one entry of each")
        return [parts[rank] for rank in self.members]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        self._check_trust()
        if self.rank != to:
            return self._swap(BYTES, {to: payload}, {})
        parts = self._swap(BYTES, {}, dict.fromkeys(rank for rank in self.members if rank != to))
        parts.insert(self.members.index(to), payload)
        return parts

    def deal(self, payloads: list[bytes]) -> bytes:
        self._check_trust()
        first, *others = self.members
        if self.rank != first:
            return self._swap(BYTES, {}, {first: None})[0]
        self._swap(BYTES, dict(zip(others, payloads[1:], strict=True)), {})
        return payloads[0]

    def _check_trust(self) -> None:
        if self.between_sites:
            raise InputError("sites send only to their neighbours, and no checkpoint")
        self.usage.collectives += 1

    @cached_property
    def _tree(self) -> tuple[list[int], list[int]]:
        """Our parent, if any, and our children, in a breadth-first tree from the centre."""
        graph = nx.Graph()
        graph.add_nodes_from(self.members)
        graph.add_edges_from(sorted(map(sorted, self.node.graph.subgraph(self.members).edges)))
        tree = nx.bfs_tree(graph, min(nx.center(graph)))
        return list(tree.predecessors(self.rank)), sorted(tree.successors(self.rank))

    def _swap(
        self, tag: int, outgoing: Mapping[int, Bytes], rooms: Mapping[int, memoryview | None]
    ) -> list[bytes]:
        """Send, and then receive. What is given no room is returned."""
        node, most = self.node, MAX_GATHERED if tag == GATHER else ANY_LENGTH
        with node.lock:
            node.check(self.epoch)
            for peer, content in outgoing.items():
                node.send(peer, tag, content)
            due = {p: node.expect(p, Expected(tag, room, most)) for p, room in rooms.items()}
            self._receive(due, node.timeout, "in a collective call")
        return [bytes(message.content) for message in due.values()]

    def _receive(self, due: dict[int, Expected], timeout: float, moment: str) -> None:
        self.node.receive(due, self.epoch, timeout)


def _memory(rows: Tensor) -> memoryview:
    return rows.detach().view(-1).view(torch.uint8).numpy().data
