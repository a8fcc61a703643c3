"""The transport inside a cluster: a process group of `torch.distributed`."""

from __future__ import annotations

import atexit
import json
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
import torch.distributed as dist
import torch.distributed.nn  # If first imported later, its defaults hold the world group for ever.
from torch import Tensor

from dlearn import __version__
from dlearn.errors import InputError
from dlearn.tensors import as_tensor
from dlearn.transport.interface import (
    Alone,
    Label,
    Messages,
    NoAnswer,
    Reduction,
    Transport,
    Usage,
    check_version,
)

Processes = dist.ProcessGroup | Transport | None  # what `process_group=` takes

LONG_BYTES = 2**20
SHORT_BYTES = 4096  # Payloads up to this long are gathered in one call.
GRACE_SECONDS = 3.0  # for the ranks to sign in after a fault
STORE_TAG, ENTRY_BYTES = 2**30, 4096  # The tags of labels are smaller.
VERSION_KEY = "the version of dlearn"
NETWORK_FAULT = re.compile(
    r"gloo/transport|connect|socket|timed? ?out|broken pipe|aborted|nccl(remote|system)error", re.I
)

_IN_USE: WeakValueDictionary[tuple[Any, bool], TorchGroup] = WeakValueDictionary()
_COPIES: WeakKeyDictionary[Any, dict[float, Any]] = WeakKeyDictionary()


def transport_of(processes: Processes, on_gpu: bool = False) -> Transport:
    """The transport that a user's `process_group=` stands for. Every rank must call it.

    `on_gpu` says where the rows to send are, for a group that can send from either.
    """
    if processes is None or isinstance(processes, Transport):
        return processes or Alone()
    if dist.get_rank(processes) < 0:
        raise InputError("this process is not a member of process_group")
    on_gpu = sends_from_gpu(dist.get_backend_config(processes), on_gpu)
    transport = _IN_USE.get((processes, on_gpu)) or TorchGroup(processes, on_gpu)
    transport.compare_versions()
    return transport


def world_with_timeout(timeout: float) -> dist.ProcessGroup:
    """NCCL knows no timeout but its group's. A group lasts, so all who can share one do."""
    copies = _COPIES.setdefault(dist.group.WORLD, {})
    if timeout not in copies:
        copies[timeout] = dist.new_group(timeout=timedelta(seconds=timeout))
    return copies[timeout]


@atexit.register
def _release_destroyed_groups() -> None:
    """Gloo's threads end only with the last reference to their group.

    One that is still freeing a tensor when the interpreter shuts down aborts the process. As in
    torch, the end of a group waits for any collective call that is still under way.
    """
    if not dist.is_initialized():
        for transport in list(_IN_USE.values()):
            transport.release()
        _IN_USE.clear()


def sends_from_gpu(backends: str, on_gpu: bool) -> bool:
    """`backends` is such as "cpu:gloo,cuda:nccl". Gloo sends only from the host's memory."""
    served = dict(pair.split(":") for pair in backends.split(","))
    return "cpu" not in served or (on_gpu and served.get("cuda") == "nccl")


class Transfer(NamedTuple):
    rank: int
    is_send: bool
    rows: Tensor
    tag: int


class _StoreOfTwo(dist.Store):
    """Passes keys over the pair's own connection, as the job's store may have ended with rank 0."""

    def __init__(self, group: Any, peer: int, timeout: timedelta) -> None:
        super().__init__()
        self._group, self._peer, self._timeout = group, peer, timeout
        self._entries: dict[str, bytes] = {}
        self._sending: list[Any] = []

    def set(self, key: str, value: Any) -> None:
        self._entries[key] = bytes(value)
        entry = json.dumps([key, self._entries[key].hex()]).encode().ljust(ENTRY_BYTES)
        self._sending.append(self._group.send([as_tensor(entry)], self._peer, STORE_TAG))

    def get(self, key: str) -> bytes:
        while key not in self._entries:
            entry = torch.empty(ENTRY_BYTES, dtype=torch.uint8)
            self._group.recv([entry], self._peer, STORE_TAG).wait(self._timeout)
            name, value = json.loads(entry.numpy().tobytes())
            self._entries[name] = bytes.fromhex(value)
        return self._entries[key]

    def wait(self, keys: list[str], *timeout: Any) -> None:
        for key in keys:
            self.get(key)

    def check(self, keys: list[str]) -> bool:
        self.wait(keys)
        return True


def _pair(group: dist.ProcessGroup, peer: int, seconds: float) -> tuple[Any, dist.Store]:
    """A gloo group of this rank and `peer`, who must make the same call; and its store."""
    timeout = timedelta(seconds=seconds)
    store = _StoreOfTwo(group, peer, timeout)
    return dist.ProcessGroupGloo(store, int(group.rank() > peer), 2, timeout), store


class TorchGroup(Transport):
    """Collective calls count the bytes handed to torch, whichever way it then routes them."""

    def __init__(self, group: dist.ProcessGroup, on_gpu: bool, usage: Usage | None = None) -> None:
        super().__init__(dist.get_rank(group), dist.get_world_size(group), usage)
        self._group: dist.ProcessGroup | None = group
        if on_gpu:
            if not torch.cuda.is_available():
                raise InputError("this process group serves only GPUs, and there is none: use gloo")
            self.device = torch.device("cuda", torch.cuda.current_device())
        self._second_ways: dict[tuple[int, int], Any] = {}
        _IN_USE[group, on_gpu] = self

    @property
    def group(self) -> dist.ProcessGroup:
        if self._group is None:
            raise ConnectionError("the process group has been destroyed, and the program is ending")
        return self._group

    @property
    def handle(self) -> dist.ProcessGroup:
        return self.group

    def release(self) -> None:
        self._second_ways.clear()
        self._group = None

    def compare_versions(self) -> None:
        """Every version begins with these two calls, so that any two can tell what is wrong."""
        own = json.dumps({VERSION_KEY: __version__}).encode()
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(own)
        sizes = self.sum(lengths).tolist()
        for rank, part in enumerate(self._all_gather(own, max(sizes))):
            said = json.loads(part[: sizes[rank]])
            version = said.get(VERSION_KEY, "0.1.0") if isinstance(said, dict) else "0.1.0"
            check_version(self.name_of(self.rank), self.name_of(rank), version)

    def new_channel(self) -> int:
        return self.gather(secrets.randbits(48))[0]

    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        transfers = [
            Transfer(rank, is_send, rows, (label.tag + rows.nbytes) % 2**30)
            for is_send, messages in ((False, incoming), (True, outgoing))
            for rank, rows in messages.items()
        ]
        self.usage.exchanges += bool(transfers)
        self.usage.bytes_sent += sum(rows.nbytes for rows in outgoing.values())
        self.usage.bytes_received += sum(rows.nbytes for rows in incoming.values())
        if transfers and self.device.type != "cpu":
            self._transfer_as_batch(transfers, label)
            return lambda: None
        pending = self._post_all(transfers, label)

        def finish() -> None:
            deadline = time.monotonic() + label.timeout
            for rank, work in pending:
                try:
                    work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
                except RuntimeError as error:
                    _raise_unless_network(error)
                    raise NoAnswer([rank], self._roll_call(label.moment)) from error

        return finish

    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        if self.size == 1:
            return values
        reduced = values.to(self.device, copy=True).contiguous()
        with self.collective(reduced.nbytes, reduced.nbytes):
            dist.all_reduce(reduced, getattr(dist.ReduceOp, reduction.upper()), group=self.group)
        return reduced.to(values.device)

    def gather_bytes(self, payload: bytes) -> list[bytes]:
        heads = self._all_gather(len(payload).to_bytes(8) + payload[:SHORT_BYTES], 8 + SHORT_BYTES)
        sizes, parts = [int.from_bytes(head[:8]) for head in heads], [head[8:] for head in heads]
        if max(sizes) > SHORT_BYTES:
            parts = self._all_gather(payload, max(sizes))
        return [part[:size] for part, size in zip(parts, sizes, strict=True)]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        with self.collective():
            if self.rank != to:
                self._send(payload, to)
                return []
            return [payload if rank == to else self._receive(rank) for rank in range(self.size)]

    def deal(self, payloads: list[bytes]) -> bytes:
        with self.collective():
            if self.rank > 0:
                return self._receive(0)
            for rank in range(1, self.size):
                self._send(payloads[rank], rank)
            return payloads[0]

    def _transfer_as_batch(self, transfers: list[Transfer], label: Label) -> None:
        """NCCL needs one batch. A timeout would make the CPU poll, so its watchdog sees to that."""
        operations = [
            dist.P2POp(
                dist.isend if is_send else dist.irecv,
                rows,
                dist.get_global_rank(self.group, rank),
                self.group,
                tag,
            )
            for rank, is_send, rows, tag in transfers
        ]
        try:
            for work in dist.batch_isend_irecv(operations):
                work.wait()
        except RuntimeError as error:
            _raise_unless_network(error)
            peers = sorted({transfer.rank for transfer in transfers})
            raise NoAnswer(peers, self._roll_call(label.moment)) from error

    def _post_all(self, transfers: list[Transfer], label: Label) -> list[tuple[int, Any]]:
        """The work that is left to wait for, each with its rank."""
        ways, pending = self._second_ways, []
        try:
            # In order, so that none waits in vain.
            for rank in sorted({one.rank for one in transfers if self._takes_second_way(one)}):
                if (label.channel, rank) not in ways:
                    ways[label.channel, rank] = _pair(self.group, rank, label.timeout)
            for transfer in transfers:  # Posted singly, a fault names its peer.
                group: Any = self.group
                rank = peer = transfer.rank
                if self._takes_second_way(transfer):
                    group, _ = ways[label.channel, rank]
                    peer = 1 - group.rank()
                post = group.send if transfer.is_send else group.recv
                pending.append((rank, post([transfer.rows], peer, transfer.tag)))
        except RuntimeError as error:
            _raise_unless_network(error)
            raise NoAnswer([rank], self._roll_call(label.moment)) from error
        return pending

    def _takes_second_way(self, transfer: Transfer) -> bool:
        """Gloo's connection cannot read while it writes, so long messages get one for each way."""
        is_downwards = transfer.is_send == (transfer.rank < self.rank)
        return is_downwards and transfer.rows.nbytes >= LONG_BYTES

    def _all_gather(self, payload: bytes, room: int) -> list[bytes]:
        """Every rank's `payload`, padded to `room` bytes."""
        own = as_tensor(payload.ljust(room, b"\0")).to(self.device)
        parts = [torch.empty_like(own) for _ in range(self.size)]
        with self.collective(room, room * (self.size - 1)):
            dist.all_gather(parts, own, group=self.group)
        return [part.cpu().numpy().tobytes() for part in parts]

    def _send(self, payload: bytes, rank: int) -> None:
        for part in (torch.tensor([len(payload)]), as_tensor(payload)):
            dist.send(part.to(self.device), group=self.group, group_dst=rank)
            self.usage.bytes_sent += part.nbytes

    def _receive(self, rank: int) -> bytes:
        length = torch.zeros(1, dtype=torch.int64, device=self.device)
        dist.recv(length, group=self.group, group_src=rank)
        content = torch.empty(int(length), dtype=torch.uint8, device=self.device)
        dist.recv(content, group=self.group, group_src=rank)
        self.usage.bytes_received += length.nbytes + content.nbytes
        return content.cpu().numpy().tobytes()

    @contextmanager
    def collective(self, sent: int = 0, received: int = 0) -> Iterator[None]:
        """Counts a collective call, and says who is gone if it fails."""
        self.usage.collectives += 1
        self.usage.bytes_sent += sent
        self.usage.bytes_received += received
        try:
            yield
        except RuntimeError as error:
            _raise_unless_network(error)
            answers = self._roll_call("in a collective call")
            missing = [rank for rank, answer in enumerate(answers) if answer is None]
            culprit = " and ".join(f"rank {rank}" for rank in missing) or "another rank"
            raise ConnectionError(
                f"rank {self.rank} lost contact with {culprit}, which died or stalled"
            ) from error

    def _roll_call(self, whereabouts: str) -> list[str | None]:
        """A failed call does not say who is gone, so all sign in at the group's store.

        The list has what each rank wrote there, or None. It is empty if the store is gone.
        """
        answers: list[str | None] = []

        def call() -> None:
            with suppress(RuntimeError):
                store = self.group.get_group_store()
                store.set(f"dlearn/present/{self.rank}", whereabouts)
                time.sleep(GRACE_SECONDS)
                keys = [f"dlearn/present/{rank}" for rank in range(self.size)]
                answers.extend(
                    [store.get(key).decode() if store.check([key]) else None for key in keys]
                )

        # The store may live in the very process that stalled.
        thread = threading.Thread(target=call, daemon=True)
        thread.start()
        thread.join(GRACE_SECONDS + 2)
        return answers


class ImpatientGroup:
    """Stands for a process group in torch's `Join`, whose own sums then obey `timeout`."""

    def __init__(self, transport: TorchGroup, timeout: float) -> None:
        self._transport, self._timeout = transport, timedelta(seconds=timeout)

    def __eq__(self, other: object) -> bool:
        return self._transport.group == other

    def __hash__(self) -> int:
        return hash(self._transport.group)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport.group, name)

    def allreduce(self, tensors: list[Tensor], options: Any) -> Any:
        options.timeout = self._timeout
        with self._transport.collective(tensors[0].nbytes, tensors[0].nbytes):
            work = self._transport.group.allreduce(tensors, options)
            if work is not None and not options.asyncOp:
                work.wait()
        return work


def _raise_unless_network(error: RuntimeError) -> None:
    """Torch gives the same class to a dead peer, a wrong dtype and a lack of memory."""
    if not (isinstance(error, dist.DistNetworkError) or NETWORK_FAULT.search(str(error))):
        raise error
