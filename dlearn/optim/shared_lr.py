"""Checks that all ranks have one `lr`, for the algorithms whose limit depends on that."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from dlearn.engine.engine import Engine
from dlearn.errors import InputError
from dlearn.tensors import upload


class SharedLr:
    """What arrives on a GPU stays `unread` until the next step, which must wait for it anyway."""

    def __init__(self) -> None:
        self.unread: list[Tensor] = []
        self._own: list[float] = []
        self._ranks: list[int] = []
        self._step = 0

    @contextmanager
    def travelling(self, engine: Engine, lrs: list[float]) -> Iterator[None]:
        """Swap each group's step with the neighbours, beside the step's own messages."""
        device, self._own, self._step = engine.channel.device, lrs, engine.clock
        own = upload(torch.tensor(lrs, dtype=torch.float64), device)
        receive = engine.relay.swap(engine.clock, own, "lr")
        yield
        theirs = receive()
        self._ranks, self.unread = list(theirs), list(theirs.values())
        if device.type == "cpu":
            self.compare(engine, self.unread)

    def compare(self, engine: Engine, theirs: Sequence[Tensor]) -> None:
        """`theirs` has the `unread`, on the host."""
        self.unread, transport = [], engine.placement.transport
        for rank, other in zip(self._ranks, theirs, strict=False):
            if not other.allclose(other.new_tensor(self._own), rtol=1e-9, atol=0):
                raise InputError(
                    f"at step {self._step} {transport.name_of(transport.rank)} has lr {self._own} "
                    f"and {transport.name_of(rank)} has {other.tolist()}, which would move this "
                    "algorithm's limit. Step the same scheduler on all ranks, on a metric that "
                    "they share; or use ATCDIGing."
                )
