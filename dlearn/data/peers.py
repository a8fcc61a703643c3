"""The ranks that load data together, and what they learn of each other's faults."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from dlearn.errors import InputError
from dlearn.transport import Transport
from dlearn.transport.interface import REFUSED


class SiteError(InputError):
    """Other ranks may be told `public`, which names no cell and no path."""

    def __init__(self, message: str, public: str | None = None) -> None:
        super().__init__(message)
        self.public = public or message


class _FaultElsewhere(InputError):
    """All ranks have heard of it already."""


class Peers:
    """Inside `with`, a rank that fails says so in place of its next `share`, and all raise.

    Local work thus costs no call of its own, but a `share` must follow whatever may fail on one
    rank alone. Over a discreet transport they say only that they failed.
    """

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.rank, self.size = transport.rank, transport.size

    def __enter__(self) -> Peers:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        nobody_waits = isinstance(error, _FaultElsewhere | ConnectionError | TimeoutError)
        if isinstance(error, InputError | OSError) and not nobody_waits:
            discreet = self.transport.discreet
            told = error.public if isinstance(error, SiteError) and not discreet else REFUSED
            self.transport.gather({"fault": told})

    def share(self, **facts: Any) -> list[list[Any]]:
        """For each of the facts, every rank's version of it. All travel in one call."""
        answers = self.transport.gather(facts)
        for rank, answer in enumerate(answers):
            if "fault" in answer:
                raise _FaultElsewhere(f"{self.transport.name_of(rank)}: {answer['fault']}")
        return [[answer[name] for answer in answers] for name in facts]

    def check_same(self, versions: Sequence[Mapping[str, Any]]) -> None:
        """Raise unless all ranks have shared the same facts."""
        name_of = self.transport.name_of
        for rank, facts in enumerate(versions):
            for name, first in versions[0].items():
                if facts[name] != first:
                    raise _FaultElsewhere(
                        f"the ranks disagree on {name}: {name_of(0)} has {first}, "
                        f"{name_of(rank)} has {facts[name]}"
                    )
