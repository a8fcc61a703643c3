"""What travels on a link: messages of a run in pieces, and short notes about the job."""

import json
import struct
from collections import deque
from typing import Any, NamedTuple

from dlearn.transport.linked.links import MAX_FRAME, Bytes, Link

HEADER = struct.Struct("<qqq")  # epoch, tag, and the length of the whole message
NOTE = -1  # the epoch of a note, which holds in every view
MAX_NOTE = 2**25  # bytes


class Garbled(Exception):
    """A neighbour sent what no dlearn would."""


class OutOfStep(Exception):
    """A neighbour sent another message than the one that is due."""


class Piece(NamedTuple):
    epoch: int
    tag: int
    total: int
    content: memoryview


class Expected:
    """A message that is due. It lands in `room`; or in `content`, if its length is open."""

    def __init__(self, tag: int, room: memoryview | None = None, most: int = 0) -> None:
        self.content, self.is_whole = bytearray(), False
        self._tag, self._room, self._most, self._filled = tag, room, most, 0

    def add(self, piece: Piece) -> None:
        room, end = self._room, self._filled + len(piece.content)
        if piece.tag != self._tag or (room is not None and piece.total != len(room)):
            raise OutOfStep
        if end > piece.total or (room is None and piece.total > self._most):
            raise Garbled(f"a message of {max(end, piece.total):,} bytes, which is too long")
        if room is None:
            self.content += piece.content
        else:
            room[self._filled : end] = piece.content
        self._filled, self.is_whole = end, end == piece.total


class Mailbox:
    """Both ways of one link. Messages are taken in the order in which they were sent."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.due: deque[Expected] = deque()
        self._early: deque[Piece] = deque()
        self._note = Expected(0, most=MAX_NOTE)

    def send(self, epoch: int, tag: int, content: Bytes) -> int:
        """Returns the number of bytes that this takes."""
        view, starts = memoryview(content), range(0, max(len(content), 1), MAX_FRAME)
        for start in starts:
            self.link.send(HEADER.pack(epoch, tag, len(view)), view[start : start + MAX_FRAME])
        return len(view) + HEADER.size * len(starts)

    def send_note(self, note: list[Any]) -> int:
        return self.send(NOTE, 0, json.dumps(note).encode())

    def take(self, frame: Bytes, epoch: int | None) -> Any:
        """The note that this frame completes, if any. Pieces of another `epoch` are dropped."""
        if len(frame) < HEADER.size:
            raise Garbled("a frame without a header")
        piece = Piece(*HEADER.unpack_from(frame), memoryview(frame)[HEADER.size :])  # type: ignore[call-arg]
        if piece.epoch == epoch:
            self._early.append(piece)
            return None
        self.link.release(len(frame))
        if piece.epoch != NOTE:
            return None
        self._note.add(piece)
        if not self._note.is_whole:
            return None
        note, self._note = self._note.content, Expected(0, most=MAX_NOTE)
        return json.loads(note)

    def deliver(self) -> bool:
        """Move what has arrived into the messages that are due. Whether there was anything."""
        any_moved = bool(self.due and self._early)
        while self.due and self._early:
            piece = self._early.popleft()
            self.link.release(HEADER.size + len(piece.content))
            self.due[0].add(piece)
            if self.due[0].is_whole:
                self.due.popleft()
        return any_moved

    def clear(self) -> None:
        self.due.clear()
        while self._early:
            self.link.release(HEADER.size + len(self._early.pop().content))
