"""The transport of a whole job on links. Its own calls need every rank."""

import base64
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.tensors import as_tensor
from dlearn.transport.interface import Label, Messages, Reduction, Usage
from dlearn.transport.linked.frames import MAX_NOTE, Expected
from dlearn.transport.linked.links import Links
from dlearn.transport.linked.membership import IN, PHASES, SILENT
from dlearn.transport.linked.node import Node, Regrouped
from dlearn.transport.linked.survivors import Survivors
from dlearn.transport.linked.transport import LinkedTransport

NO_WAY_BACK = (
    "the other sites are in a job that this one cannot come back to: that works for one optimizer, "
    "made before any other work on these sites. Start all sites again"
)


class LinkedJob(LinkedTransport):
    """It records the results of the set-up's collective calls.

    A site that comes back makes the same calls alone, and is answered from that record. So all the
    set-up's checks hold for it too, and the others are not disturbed until it has passed them.
    """

    def __init__(
        self,
        rank: int,
        graph: nx.Graph,
        names: Sequence[str],
        links: Links,
        *,
        between_sites: bool,
        timeout: float,
        usage: Usage | None = None,
    ) -> None:
        super().__init__(Node(rank, graph, names, links, usage or Usage()), between_sites)
        self.node.timeout = timeout
        self._record: list[list[str]] | None = [] if between_sites else None
        self._recorded_bytes = 0
        self._survivors: Survivors | None = None

    def survivors(self, timeout: float) -> Survivors:
        """End an optimizer's set-up. Those of a job share the result, and the last `timeout`."""
        self._enter()
        record, self._record = self._record, None
        if self._survivors is None:
            if self.node.membership.is_new and record != self.node.lobby.record:
                raise InputError("this site's set-up differs from that of the job: run its program")
            self._survivors = Survivors(self.node, self.between_sites)
        self.node.timeout = timeout
        self._survivors.welcome_with(NO_WAY_BACK if record is None else record)
        return self._survivors

    def close(self) -> None:
        """Hang up, once the neighbours have all that was sent. The end of the program does too."""
        self.node.close()

    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        self._enter()
        if self.node.membership.is_new:
            raise InputError(NO_WAY_BACK)
        self._record = None
        with self._needing_all(label.timeout, label.moment):
            return super().start(label, incoming, outgoing)

    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        if (replayed := self._replayed()) is None:
            with self._needing_all(self.node.timeout, "in a collective call"):
                total = super().reduce(values, reduction)
        elif [len(part) for part in replayed] == [values.nbytes]:
            total = as_tensor(replayed[0]).view(values.dtype).view(values.shape).to(values.device)
        else:
            raise InputError("this site's model differs from that of the job")
        if self._record is not None:
            self._note([total.cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes()])
        return total

    def gather_bytes(self, payload: bytes) -> list[bytes]:
        if (parts := self._replayed()) is None:
            with self._needing_all(self.node.timeout, "in a collective call"):
                parts = super().gather_bytes(payload)
            self._note(parts)
            return parts
        if len(parts) != self.size:
            raise InputError("this site's set-up differs from that of the job: run its program")
        self._note(parts)
        return [*parts[: self.rank], payload, *parts[self.rank + 1 :]]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        self._enter()
        with self._needing_all(self.node.timeout, "in a collective call"):
            return super().collect(payload, to)

    def deal(self, payloads: list[bytes]) -> bytes:
        self._enter()
        with self._needing_all(self.node.timeout, "in a collective call"):
            return super().deal(payloads)

    def _receive(self, due: dict[int, Expected], timeout: float, moment: str) -> None:
        with self._needing_all(timeout, moment):
            super()._receive(due, timeout, moment)

    def _enter(self) -> None:
        if not self.node.lobby.is_over:
            self.node.lobby.enter(self.node.pump, self.node.timeout)

    def _replayed(self) -> list[bytes] | None:
        """The result that this call had, if we have come back into a job that runs."""
        self._enter()
        if not self.node.membership.is_new:
            return None
        record: Any = self.node.lobby.record
        if self._record is None or not isinstance(record, list):
            raise InputError(NO_WAY_BACK)
        if len(self._record) == len(record):
            raise InputError("this site's set-up differs from that of the job: run its program")
        return [base64.b64decode(part) for part in record[len(self._record)]]

    def _note(self, parts: list[bytes]) -> None:
        self._recorded_bytes += sum(16 + len(part) for part in parts)
        if self._record is None or self._recorded_bytes > MAX_NOTE // 2:
            self._record = None
        else:
            self._record.append([base64.b64encode(part).decode() for part in parts])

    @contextmanager
    def _needing_all(self, timeout: float, moment: str) -> Iterator[None]:
        try:
            yield
        except Regrouped:
            fates = [
                self.name_of(rank)
                + (
                    f", which was silent or out of reach for the timeout of {timeout:g} s"
                    if standing % PHASES == SILENT
                    else ", which has ended"
                )
                for rank, standing in enumerate(self.node.membership.view)
                if standing != IN
            ]
            raise ConnectionError(
                f"{moment}, {self.name_of(self.rank)} lost {', and '.join(fates)}"
            ) from None
