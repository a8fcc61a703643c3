"""Messages among the ranks that are still there, and their agreement on who those are.

Every message names the ranks that its sender has given up. Whoever gives up one more, or hears of
one, drops the call under way, and tells all others how far it has come. Once it has heard the same
list from each of them, all know the same, and go on from where the foremost stands.
"""

import atexit
import logging
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Set
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dlearn.tensors import as_tensor, from_bytes, to_bytes
from dlearn.transport.interface import KEEP_IN_STEP
from dlearn.transport.link import Kind, Link, Message
from dlearn.transport.placement import Placement

log = logging.getLogger(__name__)

TICK = 0.05  # seconds
# After a long silence of our own, this many exchanges show that the others still count on us.
TRUSTED_AFTER = 16


_BY_GROUP: dict[object, "Survivors"] = {}


class Regrouped(Exception):
    """The survivors are fewer now, and the call under way must start again."""


class Progress(NamedTuple):
    steps: int = 0
    collectives: int = 0
    result: Tensor | None = None  # of the last collective, for a rank that it did not reach

    def furthest(self, other: "Progress") -> "Progress":
        ahead = other if other.collectives > self.collectives else self
        return Progress(max(self.steps, other.steps), ahead.collectives, ahead.result)


class Survivors:
    """Every rank makes the same calls. Each may raise `Regrouped`, or `ConnectionError`."""

    def __init__(self, placement: Placement, timeout: float) -> None:
        transport: Any = placement.transport
        self._placement, self._rank, self.timeout = placement, transport.rank, timeout
        self.lost: frozenset[int] = frozenset()  # agreed
        self._suspected = self.lost
        self._own = self._agreed = self._of_departed = Progress()

        name = f"links/{transport.gather(secrets.token_hex(8))[0]}"
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        peers = [peer for peer in range(transport.size) if peer != transport.rank]
        self._links = {peer: Link(transport, peer, name, self._inbox) for peer in peers}
        self._data: dict[int, deque[Message]] = {peer: deque() for peer in peers}
        self._regroups: dict[int, Message] = {}
        self._unsent = Counter[int]()
        self._closed: set[int] = set()
        self._last_sign_of_life, self._doubt = time.monotonic(), 0
        self._failure: ConnectionError | None = None
        atexit.register(self._leave)

    @classmethod
    def of(cls, placement: Placement, timeout: float) -> "Survivors":
        """A group's optimizers share one, or a rank waiting in one would seem lost in another."""
        group = placement.transport.handle
        if group not in _BY_GROUP:
            _BY_GROUP[group] = cls(placement, timeout)
        _BY_GROUP[group].timeout = timeout
        return _BY_GROUP[group]

    @property
    def is_behind(self) -> bool:
        """Whether others took our next step before a loss cut it short, so that we must skip it."""
        self._show_life()
        return self._own.steps < self._agreed.steps

    def count_step(self) -> None:
        self._own = Progress(self._own.steps + 1, *self._own[1:])

    def exchange(
        self, sends: list[tuple[int, int, Tensor]], receives: list[tuple[int, int]]
    ) -> list[Tensor]:
        """Send each (peer, tag, bytes), and return the bytes of each (peer, tag)."""
        if self._failure:
            raise self._failure
        for peer, tag, payload in sends:
            self._unsent[peer] += 1
            self._links[peer].send(Kind.DATA, self.lost, tag, payload)
        needed = Counter(peer for peer, _ in receives)

        def missing() -> set[int]:
            unread = {peer for peer, _, _ in sends if self._unsent[peer]} - self._closed
            return unread | {peer for peer in needed if len(self._data[peer]) < needed[peer]}

        if not self._wait(missing):
            self._regroup()
            raise Regrouped
        self._doubt -= bool(receives)
        messages = [self._data[peer].popleft() for peer, _ in receives]
        for message, (peer, tag) in zip(messages, receives, strict=True):
            if message.tag != tag:
                raise self._fail(
                    f"rank {self._rank} is out of step with rank {peer}. {KEEP_IN_STEP}"
                )
        return [message.payload for message in messages]

    def collective(
        self, lost: Set[int], payload: bytes, combine: Callable[[list[bytes]], bytes]
    ) -> bytes:
        """`combine` of the payloads of all ranks but the `lost`, the same for all who return."""
        if lost != self.lost:
            raise Regrouped
        own, peers = as_tensor(payload), self._peers()
        try:
            tag = -1 - self._own.collectives
            parts = self.exchange([(peer, tag, own) for peer in peers], [(p, tag) for p in peers])
            parts.insert(sum(peer < self._rank for peer in peers), own)
            result = as_tensor(combine([part.numpy().tobytes() for part in parts]))
        except Regrouped:
            if self._agreed.result is None or self._agreed.collectives == self._own.collectives:
                raise
            result = self._agreed.result  # Another rank got all parts, and has gone on.
        self._own = Progress(self._own.steps, self._own.collectives + 1, result)
        return result.numpy().tobytes()

    def _peers(self) -> list[int]:
        return [peer for peer in self._links if peer not in self._suspected]

    def _wait(self, missing: Callable[[], set[int]]) -> bool:
        """Until no peer is `missing`, or else until one more rank is suspected: then False."""
        suspected, silence, waited = self._suspected, dict.fromkeys(self._links, 0.0), 0.0
        arrived: list[Message] = []
        while True:
            self._show_life()
            while not self._inbox.empty():
                arrived.append(self._inbox.get())
            for message in arrived:
                self._take(message)
                if message.kind != Kind.SENT:
                    silence[message.peer] = 0.0
            peers, arrived = missing(), []
            self._suspected |= {p for p in peers if p in self._closed or silence[p] > self.timeout}
            if self._suspected != suspected or not peers:
                return self._suspected == suspected
            if waited > (len(self._links) + 2) * self.timeout:
                raise self._fail(f"the ranks are all waiting for each other. {KEEP_IN_STEP}")
            began = time.monotonic()
            with suppress(Empty):
                arrived.append(self._inbox.get(timeout=TICK))
            # Time in which this process was itself frozen says nothing of the others.
            elapsed = min(time.monotonic() - began, 2 * TICK)
            waited += elapsed
            for peer in peers:
                silence[peer] += elapsed

    def _take(self, message: Message) -> None:
        peer = message.peer
        if message.kind == Kind.SENT:
            self._unsent[peer] -= 1
        elif message.kind == Kind.CLOSED:
            self._closed.add(peer)
        elif peer not in self._suspected:
            if self._rank in message.lost:
                raise self._left_behind()
            if message.kind == Kind.GOODBYE:
                self._of_departed = self._of_departed.furthest(_read(message.payload))
            self._suspected |= message.lost
            if message.kind == Kind.DATA and message.lost == self._suspected:
                self._data[peer].append(message)
            elif message.kind == Kind.REGROUP:
                self._regroups[peer] = message

    def _regroup(self) -> None:
        while True:
            lost = self._suspected
            own = self._own.furthest(self._agreed).furthest(self._of_departed)
            report = as_tensor(to_bytes(list(own)))
            for peer in self._links.keys() - self.lost:  # A stalled rank reads it when it wakes.
                self._links[peer].send(Kind.REGROUP, lost, payload=report)
            if self._wait(self._yet_to_agree):
                break
        for peer in self._peers():
            own = own.furthest(_read(self._regroups[peer].payload))
        for peer, queue in self._data.items():
            self._data[peer] = deque(message for message in queue if message.lost == lost)
        newly, survivors = sorted(lost - self.lost), len(self._peers()) + 1
        if survivors == 1 and self._doubt > 0:
            raise self._left_behind()
        silent = [peer for peer in newly if peer not in self._closed]
        if len(silent) >= max(survivors, 2):
            raise self._fail(
                f"ranks {silent} fell silent together, and may be carrying on by themselves: the "
                "network may be cut in two, so this part stops"
            )
        self.lost, self._agreed = lost, own
        names = " and ".join(self._placement.describe(peer) for peer in newly)
        log.warning("dlearn: rank %d has lost %s, and carries on with the rest.", self._rank, names)

    def _yet_to_agree(self) -> set[int]:
        heard = {
            peer for peer, message in self._regroups.items() if message.lost == self._suspected
        }
        return set(self._peers()) - heard

    def _show_life(self) -> None:
        silence = time.monotonic() - self._last_sign_of_life
        if silence >= self.timeout:
            self._doubt = TRUSTED_AFTER
        if silence >= self.timeout / 4:
            self._last_sign_of_life += silence
            for peer in self._peers():
                self._links[peer].send(Kind.ALIVE, self.lost)

    def _left_behind(self) -> ConnectionError:
        return self._fail(
            f"rank {self._rank} was silent for more than the timeout of {self.timeout:g} s, and "
            "the others have gone on without it. Its model is stale, and it cannot come back."
        )

    def _fail(self, message: str) -> ConnectionError:
        self._failure = ConnectionError(message)
        return self._failure

    def _leave(self) -> None:
        """A rank that is behind may still need our last result."""
        report = as_tensor(to_bytes(list(self._own)))
        for link in self._links.values():
            link.send(Kind.GOODBYE, self.lost, payload=report)
        deadline = time.monotonic() + self.timeout
        for peer, link in self._links.items():
            link.close(0 if peer in self._suspected else max(deadline - time.monotonic(), 0))


def _read(payload: torch.Tensor) -> Progress:
    return Progress(*from_bytes(payload.numpy().tobytes()))
