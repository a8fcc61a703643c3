"""Links: frames of bytes to each neighbour, in order, and each exactly once."""

from abc import ABC, abstractmethod
from typing import NamedTuple

MAX_FRAME = 2**19  # bytes, and a header's worth more
Bytes = bytes | memoryview


class Link(ABC):
    """To one process of a neighbour. If that site starts again, it gets a new link."""

    peer: int
    is_connected = True
    is_backed_up = False  # It holds so much for the other end that no more should be sent.

    @property
    def is_drained(self) -> bool:
        """Whether all that was sent would arrive, if this process ended now."""
        return True

    @abstractmethod
    def send(self, *parts: Bytes) -> None:
        """Queue a copy of these parts as one frame. It never waits."""

    @abstractmethod
    def release(self, size: int) -> None:
        """A frame of this size has been used up. The link delivers only so much ahead of that."""


class Arrived(NamedTuple):
    link: Link
    frame: Bytes


class Restarted(NamedTuple):
    link: Link  # the new one


class Closed(NamedTuple):
    link: Link  # for good


class Relieved(NamedTuple):
    link: Link  # which is backed up no longer


class Mismatch(NamedTuple):
    reason: str  # why a neighbour cannot be of this job


Event = Arrived | Restarted | Closed | Relieved | Mismatch


class Links(ABC):
    """All the I/O of one process, its clock included."""

    first: dict[int, Link]  # by neighbour: the links that it starts with

    @abstractmethod
    def events(self, patience: float) -> list[Event]:
        """All that has happened, after waiting up to `patience` seconds for anything to."""

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    def close(self) -> None: ...

    def trouble(self, peer: int) -> str | None:
        """Why there is no connection to this neighbour, if that is known."""
        return None
