"""A connection to one other rank, whose failure harms no other connection."""

import threading
from collections.abc import Set
from contextlib import suppress
from datetime import timedelta
from enum import IntEnum
from queue import SimpleQueue
from typing import NamedTuple

import torch
from torch import Tensor

from dlearn.transport.torch_group import TorchGroup

SECONDS_TO_CONNECT = 300
FOREVER = timedelta(days=3650)
HEADER, UNUSED = 0, 1  # gloo's tags
NOTHING = torch.empty(0, dtype=torch.uint8)


class Kind(IntEnum):
    DATA = 0
    ALIVE = 1  # I am waiting too, for someone else.
    REGROUP = 2  # These ranks are lost, and this is how far I have come.
    GOODBYE = 3
    # The link's own reports, which never travel.
    SENT = 4
    CLOSED = 5


class Message(NamedTuple):
    peer: int
    kind: Kind
    tag: int = 0
    lost: frozenset[int] = frozenset()  # the ranks that its sender has given up
    payload: Tensor = NOTHING  # bytes


class Link:
    """A gloo group of two, since a time-out closes all the connections of its group.

    Its threads do all the waiting, and report to `inbox`, so no caller ever blocks on gloo.
    """

    def __init__(
        self, transport: TorchGroup, peer: int, name: str, inbox: SimpleQueue[Message]
    ) -> None:
        self._peer, self._size, self._inbox = peer, transport.size, inbox
        self._group = transport.pair(peer, name, SECONDS_TO_CONNECT)
        self._other = 1 - self._group.rank()
        self._outbox: SimpleQueue[Message | None] = SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._reader.start()
        self._writer.start()

    def send(self, kind: Kind, lost: Set[int], tag: int = 0, payload: Tensor = NOTHING) -> None:
        self._outbox.put(Message(self._peer, kind, tag, frozenset(lost), payload))

    def close(self, patience: float) -> None:
        """Give the peer this long to hang up first, since our hanging up drops unsent data."""
        self._reader.join(patience)
        self._hang_up()
        self._outbox.put(None)
        self._reader.join(5)
        self._writer.join(5)

    def _read(self) -> None:
        """Room for the next payload is offered in advance, as large as the largest so far.

        Gloo sends only on such an offer, and a late one would queue behind our own data.
        """
        with suppress(RuntimeError):
            kind, room, offers = Kind.DATA, NOTHING, []
            while kind != Kind.GOODBYE:
                header = torch.empty(3 + self._size, dtype=torch.int64)
                self._group.recv([header], self._other, HEADER).wait(FOREVER)
                number, tag, length, *is_lost = header.tolist()
                if length > len(room):  # The smaller offer stays open, and is never taken up.
                    room = torch.empty(length, dtype=torch.uint8)
                    offers.append(self._group.recv([room], self._other, _payload_tag(length)))
                kind, payload = Kind(number), room[:length]
                if length:
                    offers.pop().wait(FOREVER)
                    room = torch.empty_like(room)
                    offers.append(self._group.recv([room], self._other, _payload_tag(len(room))))
                lost = frozenset(rank for rank, flag in enumerate(is_lost) if flag)
                self._inbox.put(Message(self._peer, kind, tag, lost, payload))
        self._hang_up()
        self._inbox.put(Message(self._peer, Kind.CLOSED))

    def _write(self) -> None:
        with suppress(RuntimeError):  # The reader reports it.
            largest = 0
            for _, kind, tag, lost, payload in iter(self._outbox.get, None):
                is_lost = [rank in lost for rank in range(self._size)]
                header = torch.tensor([kind, tag, len(payload), *is_lost])
                self._group.send([header], self._other, HEADER).wait(FOREVER)
                if len(payload):
                    largest = max(largest, len(payload))
                    self._group.send([payload], self._other, _payload_tag(largest)).wait(FOREVER)
                if kind == Kind.DATA:
                    self._inbox.put(Message(self._peer, Kind.SENT))

    def _hang_up(self) -> None:
        """Gloo has no call for it, but a time-out does it, and wakes all who wait."""
        with suppress(RuntimeError):
            self._group.recv([torch.empty(1)], self._other, UNUSED).wait(timedelta(milliseconds=1))


def _payload_tag(room: int) -> int:
    return 2 + room % 2**30
