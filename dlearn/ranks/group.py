"""The processes of a job, and the collective calls that set-up and monitoring use."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from dlearn.errors import InputError
from dlearn.ranks.roll_call import roll_call
from dlearn.tensors import as_tensor


def sends_from_gpu(backends: str, on_gpu: bool) -> bool:
    """`backends` is such as "cpu:gloo,cuda:nccl". Gloo sends only from the host's memory."""
    served = dict(pair.split(":") for pair in backends.split(","))
    return "cpu" not in served or (on_gpu and served.get("cuda") == "nccl")


class Ranks:
    """A process group. Without one it is a job of one process, and nothing is sent."""

    def __init__(self, group: dist.ProcessGroup | None = None, on_gpu: bool = False) -> None:
        """`on_gpu` says where the rows to send are, for a group that can send from either."""
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        if self.rank < 0:
            raise InputError("this process is not a member of process_group")
        self.size = 1 if group is None else dist.get_world_size(group)
        self.device = torch.device("cpu")  # where messages must live
        if group is not None and sends_from_gpu(dist.get_backend_config(group), on_gpu):
            if not torch.cuda.is_available():
                raise InputError("this process group serves only GPUs, and there is none: use gloo")
            self.device = torch.device("cuda", torch.cuda.current_device())

    def block(self, agents: int) -> range:
        """This rank's agents, when `agents` are dealt out in order as evenly as can be."""
        if agents < self.size:
            raise InputError(
                f"{self.size} processes cannot share {agents} agents: "
                "raise agents, or start fewer processes"
            )
        return range(agents * self.rank // self.size, agents * (self.rank + 1) // self.size)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, "SUM")

    def totals(self, *numbers: float) -> list[float]:
        """The sum of each plain number over the ranks."""
        if self.size == 1:
            return list(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64)).tolist()

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, "MAX")

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in rank order. It travels as JSON, which cannot run code."""
        if self.size == 1:
            return [value]
        own = as_tensor(json.dumps(value).encode())
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(own)
        sizes = self.sum(lengths).tolist()
        padded = torch.zeros(max(sizes), dtype=torch.uint8, device=self.device)
        padded[: len(own)] = own
        parts = [torch.empty_like(padded) for _ in sizes]
        with self._collective():
            dist.all_gather(parts, padded, group=self.group)
        return [
            json.loads(part[:size].cpu().numpy().tobytes())
            for part, size in zip(parts, sizes, strict=True)
        ]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        """On rank `to`, every rank's `payload` in rank order; on the others, nothing."""
        if self.rank != to:
            self._send(payload, to)
            return []
        return [payload if rank == to else self._receive(rank) for rank in range(self.size)]

    def deal(self, payloads: list[bytes]) -> bytes:
        """This rank's entry of the list that rank 0 gives."""
        if self.rank > 0:
            return self._receive(0)
        for rank in range(1, self.size):
            self._send(payloads[rank], rank)
        return payloads[0]

    def pair(self, peer: int, name: str, timeout: float) -> Any:
        """A gloo group of this rank and `peer` alone, who must make the same call."""
        assert self.group is not None
        low, high = sorted((self.rank, peer))
        store = dist.PrefixStore(f"dlearn/{name}/{low}-{high}", self.group.get_group_store())
        return dist.ProcessGroupGloo(store, int(self.rank == high), 2, timedelta(seconds=timeout))

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank unless all of them state the same facts."""
        first, *others = self.gather(dict(facts))
        for rank, other in enumerate(others, start=1):
            for name in {**first, **other}:
                if first.get(name) != other.get(name):
                    raise InputError(
                        f"the ranks disagree on {name}: rank 0 has {first.get(name)}, "
                        f"rank {rank} has {other.get(name)}"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work that may fail, so that all ranks raise if one does and none waits."""
        try:
            yield
        except (InputError, OSError) as error:
            self.gather(str(error))
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise InputError(f"rank {rank}: {message}")

    def _send(self, payload: bytes, rank: int) -> None:
        content = as_tensor(payload)
        with self._collective():
            for part in (torch.tensor([len(payload)]), content):
                dist.send(part.to(self.device), group=self.group, group_dst=rank)

    def _receive(self, rank: int) -> bytes:
        length = torch.zeros(1, dtype=torch.int64, device=self.device)
        with self._collective():
            dist.recv(length, group=self.group, group_src=rank)
            content = torch.empty(int(length), dtype=torch.uint8, device=self.device)
            dist.recv(content, group=self.group, group_src=rank)
        return content.cpu().numpy().tobytes()

    def _reduce(self, values: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return values
        reduced = values.to(self.device, copy=True).contiguous()
        with self._collective():
            dist.all_reduce(reduced, getattr(dist.ReduceOp, operation), group=self.group)
        return reduced.to(values.device)

    @contextmanager
    def _collective(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            assert self.group is not None
            answers = roll_call(self.group, "in a collective call")
            missing = [rank for rank, answer in enumerate(answers) if answer is None]
            culprit = " and ".join(f"rank {rank}" for rank in missing) or "another rank"
            raise ConnectionError(
                f"rank {self.rank} lost contact with {culprit}, which died or stalled"
            ) from error
