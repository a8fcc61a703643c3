"""Node: one process's end of all its links. It feeds the membership, and does all the waiting."""

import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import networkx as nx

from dlearn.transport.interface import DEFAULT_TIMEOUT, KEEP_IN_STEP, Usage
from dlearn.transport.linked.frames import Expected, Garbled, Mailbox, OutOfStep
from dlearn.transport.linked.links import Arrived, Bytes, Closed, Event, Links, Mismatch, Restarted
from dlearn.transport.linked.lobby import Lobby
from dlearn.transport.linked.membership import Membership, Report, View, left_behind

log = logging.getLogger(__name__)

# After a long silence of our own, this many messages show that the others still count on us.
TRUSTED_AFTER = 16
MAX_REASON = 1000  # characters
NOTICE_SECONDS = 5.0  # of waiting for a neighbour, before the user is told
NONSENSE = (Garbled, OutOfStep, ValueError, TypeError, OverflowError, RecursionError)


class Regrouped(Exception):
    """The view has changed, and the call under way must start again."""


class Node:
    """It lives only while its owner calls it, so a process that hangs in its own code is silent."""

    def __init__(
        self, rank: int, graph: nx.Graph, names: Sequence[str], links: Links, usage: Usage
    ) -> None:
        self.rank, self.graph, self.names, self.links = rank, graph, names, links
        self.usage, self.timeout, self.lock = usage, DEFAULT_TIMEOUT, threading.RLock()
        self.membership = Membership(rank, graph, names)
        self.lobby = Lobby(self.membership, rank, names, links, self.tell, self._is_there)
        self.epoch = sum(self.membership.view)  # Agreed views with a common member differ in it.
        self._boxes = {peer: Mailbox(link) for peer, link in links.first.items()}
        self._ended: dict[int, int] = {}  # neighbour -> the calls that it is known to have finished
        self._last_sign_of_life, self._doubt = links.now(), 0
        self._failure: str | None = None
        self._reported: set[int] = set()  # neighbours whose links the user knows to be down
        self.is_closed = False

    @property
    def in_doubt(self) -> bool:
        return self._doubt > 0

    def send(self, peer: int, tag: int, content: Bytes) -> None:
        self.usage.bytes_sent += self._boxes[peer].send(self.epoch, tag, content)

    def expect(self, peer: int, message: Expected) -> Expected:
        self._boxes[peer].due.append(message)
        return message

    def tell(self, peer: int, *note: Any) -> None:
        if peer not in self._ended:
            self.usage.bytes_sent += self._boxes[peer].send_note(list(note))

    def check(self, epoch: int) -> None:
        """Raise unless messages of this epoch can still travel."""
        if self._failure:
            raise ConnectionError(self._failure)
        if self.membership.is_out(self.rank):
            raise ConnectionError(left_behind(self.names[self.rank]))
        if epoch != self.epoch:
            raise Regrouped

    def receive(self, messages: dict[int, Expected], epoch: int, timeout: float) -> None:
        def missing() -> list[int]:
            backed_up = [peer for peer, box in self._boxes.items() if box.link.is_backed_up]
            unanswered = [peer for peer, message in messages.items() if not message.is_whole]
            return unanswered or list(filter(self.membership.is_member, backed_up))

        self.wait(missing, epoch, timeout)
        if messages and self._doubt:
            self._doubt -= 1

    def wait(self, missing: Callable[[], Iterable[int]], epoch: int, timeout: float) -> None:
        """Until no neighbour is `missing`. One that has ended, or stays silent, is given up."""
        with self.lock:
            tick, idle = min(timeout / 8, 1.0), 0.0
            silence = dict.fromkeys(self._boxes, 0.0)
            while True:
                if self._deliver():
                    idle = 0.0
                self.check(epoch)
                if not (peers := list(missing())):
                    return
                for peer in peers:
                    if peer in self._ended or silence[peer] > timeout:
                        self._give_up(peer)
                self.check(epoch)
                if idle > (len(self.graph) + 2) * timeout:
                    self.halt(f"the ranks are all waiting for each other. {KEEP_IN_STEP}")
                began = self.links.now()
                heard = self.pump(tick)
                # Time in which this process was itself frozen says nothing of the others.
                elapsed = min(self.links.now() - began, 2 * tick)
                idle += elapsed
                for peer in peers:
                    silence[peer] = 0.0 if peer in heard else silence[peer] + elapsed
                    self._report_outage(peer, silence[peer], timeout)

    def pump(self, patience: float = 0.0) -> set[int]:
        """Take in what has happened, and answer it. Returns the neighbours that were heard."""
        events = self.links.events(patience)
        self._show_life()
        for event in events:
            self._take(event)
            self.act()
        if self._failure is None:
            self.lobby.welcome_those_waiting()
        return {event.link.peer for event in events if isinstance(event, Arrived)}

    def act(self) -> None:
        """Carry out what the membership has decided."""
        membership = self.membership
        while membership.outbox:
            peer, report = membership.outbox.pop(0)
            self.tell(peer, "report", *report)
        if self.epoch != sum(membership.view):
            self.epoch = sum(membership.view)
            for box in self._boxes.values():
                box.clear()

    def halt(self, reason: str) -> NoReturn:
        """Stop, and have all members stop. They would otherwise take our leaving for a loss."""
        self._stop(reason)
        raise ConnectionError(self._failure) from None

    def close(self) -> None:
        if self.is_closed:
            return
        is_in_a_call = any(box.due for box in self._boxes.values())
        is_orderly = not (self._failure or is_in_a_call) and self.epoch == sum(
            self.membership.agreed
        )
        self.is_closed, self._failure = True, self._failure or "these links have been closed"
        for box in self._boxes.values():  # Even one that has said goodbye may be waiting for ours.
            box.clear()
            box.send_note(["goodbye", self.membership.calls])
        try:
            self._drain(is_orderly)
        finally:
            self.links.close()

    def _drain(self, is_orderly: bool) -> None:
        """Wait until the members have our last messages: at an orderly end, through outages."""
        began, has_warned = self.links.now(), False

        def is_owed(peer: int, waited: float) -> bool:
            link, counts = self._boxes[peer].link, self.membership.is_member(peer)
            if link.is_drained or waited > (self.timeout if counts and self.lobby.is_over else 0.5):
                return False
            return link.is_connected or (is_orderly and peer not in self._ended)

        while owed := [peer for peer in self._boxes if is_owed(peer, self.links.now() - began)]:
            if self.links.now() - began > NOTICE_SECONDS and not has_warned:
                has_warned = True
                log.warning("Waiting for %s to confirm the last messages.", self.names[owed[0]])
            for event in self.links.events(0.02):
                if isinstance(event, Arrived) and event.link is self._boxes[event.link.peer].link:
                    with suppress(*NONSENSE):
                        kind, *_ = self._boxes[event.link.peer].take(event.frame, None) or [None]
                        if kind == "goodbye":
                            self._ended[event.link.peer] = 0

    def _give_up(self, peer: int) -> None:
        if self.membership.is_member(self.rank):
            # Between sites a closed connection proves no death: a tunnel closes them too.
            self.membership.give_up(peer, peer in self._ended, self._ended.get(peer, 0))
            self.act()
        else:
            self._stop(f"{self.names[peer]} has ended or is silent, and cannot let this site in")

    def _report_outage(self, peer: int, silence: float, timeout: float) -> None:
        link, name = self._boxes[peer].link, self.names[peer]
        if silence > NOTICE_SECONDS and not link.is_connected and peer not in self._reported:
            self._reported.add(peer)
            log.warning("The link to %s is down. Waiting for it, up to %g s.", name, timeout)
        elif link.is_connected and peer in self._reported:
            self._reported.remove(peer)
            log.warning("The link to %s is back.", name)

    def _is_there(self, peer: int) -> bool:
        return self._boxes[peer].link.is_connected and peer not in self._ended

    def _deliver(self) -> bool:
        any_moved = False
        for peer, box in self._boxes.items():
            try:
                any_moved |= box.deliver()
            except OutOfStep:
                here, there = self.names[self.rank], self.names[peer]
                self.halt(f"{here} is out of step with {there}. {KEEP_IN_STEP}")
            except Garbled as error:
                self.halt(f"{self.names[peer]} sent {error}")
        return any_moved

    def _take(self, event: Event) -> None:
        if isinstance(event, Mismatch):
            self.lobby.note_mismatch(event.reason)
            return
        peer = event.link.peer
        if isinstance(event, Restarted):
            takes_returns = self.lobby.offer is not None or self.membership.is_new
            if peer in self._ended and self.lobby.is_over and not takes_returns:
                return  # It has finished this job, and begun the next one of a sweep.
            self._boxes[peer] = Mailbox(event.link)
            calls = self._ended.pop(peer, 0)
            if self.lobby.is_over:
                self.membership.give_up(peer, True, calls)
            self.lobby.note_restart(peer)
        elif event.link is not self._boxes[peer].link:
            return
        elif isinstance(event, Closed):
            self._ended.setdefault(peer, 0)
        elif isinstance(event, Arrived):
            self.usage.bytes_received += len(event.frame)
            try:
                if note := self._boxes[peer].take(event.frame, self.epoch):
                    self._read(peer, *note)
            except NONSENSE:
                self._stop(f"{self.names[peer]} sent a note that makes no sense")

    def _read(self, peer: int, kind: str, *details: Any) -> None:
        if kind == "ready":
            self.lobby.note_ready(peer, *details)
        elif kind == "welcome":
            view, record = details
            self.lobby.note_welcome(peer, self._view(view), record)
        elif kind == "goodbye":
            self._ended[peer] = int(*details)
        elif kind == "report" and (self.lobby.is_over or self.membership.is_new):
            origin, view, calls, is_new = details
            if origin not in self.graph:
                raise ValueError
            self.membership.hear(peer, Report(origin, self._view(view), int(calls), bool(is_new)))
        elif kind == "halt" and self.lobby.is_over and self.membership.is_member(peer):
            reason = str(*details)[:MAX_REASON]
            self._stop("".join(filter(str.isprintable, reason)))

    def _view(self, standings: Any) -> View:
        view = tuple(map(int, standings))
        if len(view) != len(self.graph) or not 0 <= min(view) <= max(view) < 2**31:
            raise ValueError
        return view

    def _stop(self, reason: str) -> None:
        if self._failure is None:
            self._failure = reason
            for peer in self._boxes:
                if self.membership.is_member(peer):
                    self.tell(peer, "halt", reason)

    def _show_life(self) -> None:
        silence = self.links.now() - self._last_sign_of_life
        if silence >= self.timeout:
            self._doubt = TRUSTED_AFTER
        if silence >= min(self.timeout / 4, 1.0):
            self._last_sign_of_life += silence
            for peer in self._boxes:
                if not self.membership.is_out(peer) and (
                    self.lobby.is_over or self._is_there(peer)
                ):
                    self.tell(peer, "alive")
