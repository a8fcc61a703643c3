"""The transport for tests: ranks are threads, and a seed decides when each frame arrives.

One thread runs at a time, on a clock that jumps ahead whenever all wait. So a run is the same each
time, and a timeout of minutes takes no time.
"""

from __future__ import annotations

import heapq
import itertools
import math
import random
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import networkx as nx

from dlearn.transport.interface import DEFAULT_TIMEOUT
from dlearn.transport.linked.job import LinkedJob
from dlearn.transport.linked.links import Arrived, Bytes, Closed, Event, Link, Links, Restarted


class Killed(BaseException):
    """Ends a killed rank's thread, and is its outcome."""


class MemoryJob:
    """`graph` links sites, whose links mend. A number stands for a cluster of that many ranks.

    >>> import torch
    >>> MemoryJob(3).run(lambda transport: transport.sum(torch.tensor(transport.rank)).item())
    [3, 3, 3]
    """

    def __init__(
        self,
        graph: nx.Graph | int,
        seed: int = 0,
        delay: float = 0.01,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self.between_sites = not isinstance(graph, int)
        self.graph: nx.Graph = graph if self.between_sites else nx.complete_graph(graph)
        self.now, self.random, self.delay, self._timeout = 0.0, random.Random(seed), delay, timeout
        self.cut_until: dict[frozenset[int], float] = {}
        self.processes: dict[int, _Process] = {}
        self.sent: list[tuple[int, int, bytes]] | None = None  # Set it to [] to keep all frames.
        self._agenda: list[tuple[float, int, Callable[[], Any]]] = []
        self._order, self._all_done = itertools.count(), threading.Event()

    def run(self, program: Callable[[LinkedJob], Any]) -> list[Any]:
        """Each rank's result, or what it raised. For one that started again, the latest."""
        self._program = program
        for rank in sorted(self.graph):
            self.start(rank)
        self.pass_on()
        self._all_done.wait()
        return [self.processes[rank].outcome for rank in sorted(self.graph)]

    def at(self, time: float, action: Callable[[], Any]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def start(self, rank: int) -> None:
        """Start the program as this rank, whose earlier process must have ended."""
        process = self.processes[rank] = _Process(self, rank)
        word = "site" if self.between_sites else "rank"
        names = [f"{word} {other}" for other in sorted(self.graph)]
        transport = LinkedJob(
            rank,
            self.graph,
            names,
            process,
            between_sites=self.between_sites,
            timeout=self._timeout,
        )
        for peer in self.graph[rank]:
            if peer in self.processes and self.processes[peer].is_alive:
                process.link_to(peer).join(self.processes[peer].link_to(rank))
        threading.Thread(target=process.live, args=(self._program, transport), daemon=True).start()
        self.at(self.now, process.wake)

    def kill(self, rank: int) -> None:
        """Of the frames that it has on their way, the last ones may be dropped."""
        process = self.processes[rank]
        if process.is_alive:
            process.end(drops_frames=True)
            self.at(self.now, process.wake)

    def stall(self, rank: int, seconds: float) -> None:
        self.processes[rank].frozen_until = self.now + seconds

    def cut(self, one: int, other: int, seconds: float = math.inf) -> None:
        self.cut_until[frozenset((one, other))] = self.now + seconds

    def pass_on(self) -> None:
        """Work through the agenda until an action has woken a thread, which then runs alone."""
        while self._agenda:
            time, _, action = heapq.heappop(self._agenda)
            if time < math.inf:
                self.now = max(self.now, time)
                if action() is _WOKEN:
                    return
        self._all_done.set()


_WOKEN = object()


class _MemoryLink(Link):
    def __init__(self, job: MemoryJob, owner: _Process, peer: int) -> None:
        self._job, self._owner, self.peer = job, owner, peer
        self.other_end: _MemoryLink | None = None
        self.on_the_way: deque[bytes | None] = deque()  # None is the hanging up
        self._is_busy = False

    def join(self, other: _MemoryLink) -> None:
        self.other_end, other.other_end = other, self
        self.move_on()
        other.move_on()

    def send(self, *parts: Bytes) -> None:
        if self._owner.is_alive:
            self.on_the_way.append(frame := b"".join(parts))
            if self._job.sent is not None:
                self._job.sent.append((self._owner.rank, self.peer, frame))
            self.move_on()

    def release(self, size: int) -> None:
        pass

    def move_on(self) -> None:
        if self.other_end and self.on_the_way and not self._is_busy:
            job, self._is_busy = self._job, True
            job.at(job.now + job.delay * job.random.expovariate(1), self._deliver)

    def arrive(self, frame: bytes | None) -> None:
        if frame is not None:
            self._owner.take(Arrived(self, frame))
        elif self._job.between_sites:
            self.is_connected = False
        else:
            self._owner.take(Closed(self))

    def _deliver(self) -> None:
        job = self._job
        mended = job.cut_until.get(frozenset((self._owner.rank, self.peer)), 0)
        if mended > job.now:
            job.at(mended, self._deliver)
            return
        self._is_busy = False
        if self.other_end and self.on_the_way:
            self.other_end.arrive(self.on_the_way.popleft())
        self.move_on()


class _Process(Links):
    def __init__(self, job: MemoryJob, rank: int) -> None:
        self._job, self.rank = job, rank
        self._links = {peer: _MemoryLink(job, self, peer) for peer in sorted(job.graph[rank])}
        self.first = dict(self._links)
        self.is_alive, self.frozen_until = True, 0.0
        self.outcome: Any = None
        self._events: list[Event] = []
        self._turn, self._is_waiting, self._waits = threading.Semaphore(0), True, 0

    def live(self, program: Callable[[LinkedJob], Any], transport: LinkedJob) -> None:
        self._turn.acquire()
        try:
            self.outcome = program(transport)
        except BaseException as error:
            self.outcome = error
        transport.close()
        self._job.pass_on()

    def link_to(self, peer: int) -> _MemoryLink:
        """For a process of `peer` that has just started."""
        if self._links[peer].other_end:
            self._links[peer] = _MemoryLink(self._job, self, peer)
            self.take(Restarted(self._links[peer]))
        return self._links[peer]

    def take(self, event: Event) -> None:
        self._events.append(event)
        self._wake_at(self._job.now)

    def wake(self) -> object:
        if not self._is_waiting:
            return None
        if self.is_alive and self.frozen_until > self._job.now:
            self._wake_at(self.frozen_until)
            return None
        self._is_waiting = False
        self._waits += 1
        self._turn.release()
        return _WOKEN

    def end(self, drops_frames: bool) -> None:
        self.is_alive = False
        for link in self._links.values():
            for _ in range(self._job.random.randint(0, len(link.on_the_way)) * drops_frames):
                link.on_the_way.pop()
            link.on_the_way.append(None)
            link.move_on()

    def events(self, patience: float) -> list[Event]:
        if self.is_alive and patience and not self._events:
            self._is_waiting = True
            self._wake_at(self._job.now + patience)
            self._job.pass_on()
            self._turn.acquire()
        if not self.is_alive:
            raise Killed
        events, self._events = self._events, []
        return events

    def now(self) -> float:
        return self._job.now

    def close(self) -> None:
        if self.is_alive:
            self.end(drops_frames=False)

    def _wake_at(self, time: float) -> None:
        waits = self._waits
        self._job.at(time, lambda: self.wake() if waits == self._waits else None)
