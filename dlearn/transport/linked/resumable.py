"""A link that outlives its connections: frames are numbered, and kept until they are confirmed."""

import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from dlearn.transport.linked.links import Arrived, Bytes, Event, Link, Relieved

NUMBERS = struct.Struct("<qq")  # the frame's own, or 0 for none; and the last one received
BEAT = 0.1  # seconds between two frames at most, so that a connection's silence shows
# What a neighbour can make us hold. Each frame counts for more than its bytes, as it costs more.
WINDOW, FRAME_COST = 2**26, 512
BACKLOG = 2**26  # bytes that it may leave unconfirmed, beyond the messages of one exchange


class ResumableLink(Link):
    """Each connection `attach`es, and then has one thread `write` and another one `read`."""

    def __init__(self, peer: int, report: Callable[[Event], None]) -> None:
        self.peer, self._report = peer, report
        self.process: str | None = None  # which process of the neighbour, once one has answered
        self.is_connected = self.is_closed = False
        self._changed = threading.Condition()
        self._unconfirmed: deque[bytes] = deque()
        self._sent = self._received = self._held = self._backlog = self._connection = 0
        self._heard_at = 0.0

    @property
    def is_drained(self) -> bool:
        return not self._unconfirmed

    def send(self, *parts: Bytes) -> None:
        with self._changed:
            if not self.is_closed:
                self._sent += 1
                frame = b"".join([NUMBERS.pack(self._sent, self._received), *parts])
                self._unconfirmed.append(frame)
                self._backlog += len(frame) + FRAME_COST
                self.is_backed_up = self._backlog > BACKLOG
                self._changed.notify_all()

    def release(self, size: int) -> None:
        with self._changed:
            if self._held > WINDOW:
                self._changed.notify_all()
            self._held -= size + FRAME_COST

    def attach(self) -> int:
        """Take over from any earlier connection, and return this one's number."""
        with self._changed:
            self._connection += 1
            self.is_connected, self._heard_at = True, time.monotonic()
            self._changed.notify_all()
            return self._connection

    def write(self, connection: int) -> Iterator[bytes]:
        """All that is unconfirmed, and then what is sent, for as long as the connection lasts."""
        written = 0
        while True:
            with self._changed:
                if written == self._sent and self._is_current(connection):
                    self._changed.wait(BEAT)
                if not self._is_current(connection):
                    return
                written = max(written, self._sent - len(self._unconfirmed))
                if written < self._sent:
                    frame, written = self._unconfirmed[written - self._sent], written + 1
                else:
                    frame = NUMBERS.pack(0, self._received)
            yield frame

    def read(self, connection: int, frames: Iterator[bytes]) -> None:
        try:
            for frame in frames:
                if len(frame) < NUMBERS.size or not self._take(connection, frame):
                    return
        finally:
            with self._changed:
                if self._is_current(connection):
                    self.is_connected = False
                    self._changed.notify_all()

    def stays_alive(self, seconds: float) -> bool:
        """Whether the other end is still heard after this long, and has not just ended."""
        with self._changed:
            self._changed.wait_for(lambda: not self.is_connected, seconds)
            return self.is_connected and time.monotonic() - self._heard_at < seconds / 2

    def close(self) -> None:
        with self._changed:
            self.is_closed, self.is_connected, self.is_backed_up = True, False, False
            self._unconfirmed.clear()
            self._changed.notify_all()

    def _take(self, connection: int, frame: bytes) -> bool:
        number, confirmed = NUMBERS.unpack_from(frame)
        with self._changed:
            while self._held > WINDOW and self._is_current(connection):
                self._changed.wait()
            if not self._is_current(connection) or number > self._received + 1:
                return False
            self._heard_at = time.monotonic()
            while self._unconfirmed and self._sent - len(self._unconfirmed) < confirmed:
                self._backlog -= len(self._unconfirmed.popleft()) + FRAME_COST
            if self.is_backed_up and self._backlog <= BACKLOG:
                self.is_backed_up = False
                self._report(Relieved(self))
            if number > self._received:  # Or else it came before the last connection broke.
                self._received = number
                self._held += len(frame) - NUMBERS.size + FRAME_COST
                self._report(Arrived(self, memoryview(frame)[NUMBERS.size :]))
            return True

    def _is_current(self, connection: int) -> bool:
        return self.is_connected and self._connection == connection
