"""How a process gets into a job: with all the others at the start, or alone into one that runs."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from dlearn.errors import InputError
from dlearn.transport.linked.links import Links
from dlearn.transport.linked.membership import Membership, View

log = logging.getLogger(__name__)

FIRST_NOTICE, LATER_NOTICES = 2.0, 30.0  # seconds


class Lobby:
    """A new process says "ready". New ones answer the same, and a job that runs says "welcome".

    A welcome carries the `record` of the job's set-up, or the reason why no one can come back.
    """

    def __init__(
        self,
        membership: Membership,
        rank: int,
        names: Sequence[str],
        links: Links,
        tell: Callable[..., None],
        is_there: Callable[[int], bool],
    ) -> None:
        self._membership, self._names, self._links, self._tell = membership, names, links, tell
        self._is_there, self.is_over = is_there, False
        self.record: Any = None  # as we got it
        self.offer: Any = None  # what we welcome others with, once we can
        self._present, self._mismatch = {rank}, ""
        self._ready: set[int] = set()
        self._welcomed_by: set[int] = set()

    def enter(self, pump: Callable[[float], Any], timeout: float) -> None:
        """Wait for all sites; or, if the job runs, for those of our neighbours that are in it."""
        links = self._links
        began, notice_at, said = links.now(), FIRST_NOTICE, ""
        self._announce()
        while missing := self._missing():
            if self._mismatch:
                raise InputError(self._mismatch)
            waited, names = links.now() - began, ", ".join(map(self._described, missing))
            if waited > timeout:
                raise ConnectionError(
                    f"waited {timeout:g} s in vain for {names}. A larger timeout waits longer"
                )
            if waited >= FIRST_NOTICE and (names != said or waited >= notice_at):
                log.warning("Waiting for %s.", names)
                notice_at, said = waited + LATER_NOTICES, names
            pump(0.25)
        self.is_over = True

    def note_ready(self, peer: int, present: list[int]) -> None:
        self._ready.add(peer)
        news = set(range(len(self._names))).intersection(present) - self._present
        if news and not self.is_over and not self._membership.is_new:
            self._present |= news
            self._announce()

    def note_welcome(self, peer: int, view: View, record: Any) -> None:
        if not self.is_over:
            self._membership.learn(view)
            self._welcomed_by.add(peer)
            self.record = record

    def note_restart(self, peer: int) -> None:
        self._ready.discard(peer)
        self._welcomed_by.discard(peer)
        if not self.is_over:
            self._tell(peer, "ready", sorted(self._present))

    def note_mismatch(self, reason: str) -> None:
        if self.is_over and reason != self._mismatch:
            log.warning("Turned a neighbour away: %s", reason)
        self._mismatch = reason

    def welcome_those_waiting(self) -> None:
        if self.offer is not None:
            for peer in [peer for peer in self._ready if self._membership.is_out(peer)]:
                self._ready.remove(peer)
                self._tell(peer, "welcome", self._membership.view, self.offer)

    def _missing(self) -> list[int]:
        neighbours = self._links.first.keys()
        if self._membership.is_new:
            return sorted(filter(self._membership.is_member, neighbours - self._welcomed_by))
        # A site that was ready and has left still counts further away. Its neighbours wait for it.
        absent = neighbours - set(filter(self._is_there, self._ready))
        return sorted(absent or set(range(len(self._names))) - self._present)

    def _announce(self) -> None:
        for peer in self._links.first:
            self._tell(peer, "ready", sorted(self._present))

    def _described(self, rank: int) -> str:
        trouble = self._links.trouble(rank)
        return self._names[rank] + (f" ({trouble})" if trouble else "")
