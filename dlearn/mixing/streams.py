"""Tells apart the mixes of a step, for the layers that remember something of each."""

import zlib
from collections import Counter
from typing import Any

from dlearn.mixing.gossip import Gossip
from dlearn.mixing.mixer import Traffic
from dlearn.topology.network import Network


class StreamGossip(Gossip):
    """Each mix of a step is a stream with a memory of its own, known by its turn in the step."""

    def __init__(self, network: Network, traffic: Traffic) -> None:
        super().__init__(network, traffic)
        self._first_step, self._turns = 0, Counter[int]()
        self._restored: dict[str, Any] = {}  # saved entries of streams whose turn has yet to come

    def begin(self, step: int, subject: str) -> None:
        super().begin(step, subject)
        self._first_step = step
        self._turns.clear()

    def restore(self, saved: dict[str, Any]) -> None:
        """What was saved on another network is dropped."""
        own = self.network.fingerprint
        self._restored = {name: entry for name, entry in saved.items() if name.startswith(own)}

    def _next_stream(self, width: int, rounds: int = 1) -> str:
        """The name of the stream whose turn it is, if so many `rounds` in a row share one."""
        offset = self.step - self._first_step
        self._turns[offset] += 1
        parameters = zlib.crc32(self.subject.encode())
        turn = f"{width}:{offset // rounds}:{self._turns[offset]}"
        return f"{self.network.fingerprint}:{parameters:x}:{turn}"  # Stored states hold this name.
