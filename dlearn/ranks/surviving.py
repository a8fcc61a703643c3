"""`Ranks` and `Wire` for one set of survivors. Their calls raise `Regrouped` if it shrinks."""

import json
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.ranks.group import Ranks
from dlearn.ranks.placement import Placement
from dlearn.ranks.survivors import Survivors
from dlearn.ranks.wire import Messages, Wire
from dlearn.tensors import as_tensor, from_bytes, to_bytes


class SurvivingRanks(Ranks):
    """Ranks keep their numbers. What is gathered has an entry for each survivor."""

    def __init__(self, everyone: Ranks, survivors: Survivors) -> None:
        super().__init__(everyone.group)
        self._survivors, self._lost = survivors, survivors.lost

    def gather(self, value: Any) -> list[Any]:
        payload = json.dumps(value).encode()
        return json.loads(self._together(payload, lambda parts: b"[%b]" % b",".join(parts)))

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        if to in self._lost:
            raise InputError(f"rank {to} is lost: name a rank that is left, with to=")
        parts = from_bytes(self._together(payload, lambda each: to_bytes([*map(as_tensor, each)])))
        return [part.numpy().tobytes() for part in parts] if self.rank == to else []

    def _reduce(self, values: Tensor, operation: str) -> Tensor:
        pairwise = torch.add if operation == "SUM" else torch.maximum

        def combine(parts: list[bytes]) -> bytes:
            return to_bytes(reduce(pairwise, map(from_bytes, parts)))

        own = to_bytes(values.to("cpu", copy=True))
        return from_bytes(self._together(own, combine)).to(values.device)

    def _together(self, payload: bytes, combine: Callable[[list[bytes]], bytes]) -> bytes:
        return self._survivors.collective(self._lost, payload, combine)


class SurvivingWire(Wire):
    def __init__(self, before: Wire, placement: Placement, survivors: Survivors) -> None:
        vars(self).update(vars(before), placement=placement, device=torch.device("cpu"))
        self._survivors = survivors

    def _transfer(self, batches: list[tuple[int, Messages, Messages]], moment: str) -> list[Any]:
        sends, receives, buffers = [], [], list[Tensor]()
        for tag, incoming, outgoing in batches:
            sends += [(rank, tag + rows.nbytes, _bytes(rows)) for rank, rows in outgoing.items()]
            receives += [(rank, tag + rows.nbytes) for rank, rows in incoming.items()]
            buffers += incoming.values()
        for buffer, payload in zip(buffers, self._survivors.exchange(sends, receives), strict=True):
            _bytes(buffer).copy_(payload)
        return []


def _bytes(rows: Tensor) -> Tensor:
    return rows.view(-1).view(torch.uint8)
