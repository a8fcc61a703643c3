"""The transport of one set of survivors. Its calls raise `Regrouped` if that set shrinks."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.tensors import as_tensor, from_bytes, to_bytes
from dlearn.transport.interface import Label, Messages, Reduction, Transport
from dlearn.transport.survivors import Survivors


class SurvivingRanks(Transport):
    """Ranks keep their numbers. What is gathered has an entry for each survivor."""

    def __init__(self, everyone: Transport, survivors: Survivors) -> None:
        super().__init__(everyone.rank, everyone.size, everyone.usage)
        self._survivors, self._lost = survivors, survivors.lost

    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        sends = [(rank, label.tag + rows.nbytes, _bytes(rows)) for rank, rows in outgoing.items()]
        receives = [(rank, label.tag + rows.nbytes) for rank, rows in incoming.items()]
        payloads = self._survivors.exchange(sends, receives)
        for buffer, payload in zip(incoming.values(), payloads, strict=True):
            _bytes(buffer).copy_(payload)
        return lambda: None

    def gather_bytes(self, payload: bytes) -> list[bytes]:
        parts = from_bytes(self._together(payload, lambda each: to_bytes([*map(as_tensor, each)])))
        return [part.numpy().tobytes() for part in parts]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        if to in self._lost:
            raise InputError(f"rank {to} is lost: name a rank that is left, with to=")
        parts = self.gather_bytes(payload)
        return parts if self.rank == to else []

    def deal(self, payloads: list[bytes]) -> bytes:
        raise InputError("survivors deal nothing out")

    def new_channel(self) -> int:
        raise InputError("survivors open no channel")

    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        pairwise = torch.add if reduction == "sum" else torch.maximum

        def combine(parts: list[bytes]) -> bytes:
            return to_bytes(reduce(pairwise, map(from_bytes, parts)))

        own = to_bytes(values.to("cpu", copy=True))
        return from_bytes(self._together(own, combine)).to(values.device)

    def _together(self, payload: bytes, combine: Callable[[list[bytes]], bytes]) -> bytes:
        return self._survivors.collective(self._lost, payload, combine)


def _bytes(rows: Tensor) -> Tensor:
    return rows.view(-1).view(torch.uint8)
