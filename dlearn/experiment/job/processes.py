"""Joins the other processes when `torchrun` started this one."""

import atexit
import hashlib
import os
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from dlearn.errors import InputError
from dlearn.transport import Alone, Transport, transport_of
from dlearn.transport.torch_group import TorchGroup

# Processes start at different times, so joining may take longer than a message does.
MIN_JOIN_SECONDS = 120


def pick_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"device={name} cannot be used here ({reason}): use device=cpu") from None
    return device


def join(timeout: float) -> Transport:
    """Over gloo, since only rank 0 can read which device a resumed run uses."""
    if _processes() == 1:
        return Alone()
    if not dist.is_initialized():
        patience = timedelta(seconds=max(timeout, MIN_JOIN_SECONDS))
        try:
            store, own, size = next(dist.rendezvous("env://", timeout=patience))
            dist.init_process_group(
                "gloo",
                store=_fresh(store, own, size, patience),
                rank=own,
                world_size=size,
                timeout=patience,
            )
        except (RuntimeError, ValueError) as error:
            raise ConnectionError(f"the processes could not all join: {error}") from error
        atexit.register(dist.destroy_process_group)
    return transport_of(dist.group.WORLD)


def working_group(everyone: Transport, device: torch.device, timeout: float) -> Transport:
    """The same processes, with the backend for this device."""
    if everyone.size == 1:
        return everyone
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    group = dist.new_group(timeout=timedelta(seconds=timeout), backend=backend)
    assert isinstance(group, dist.ProcessGroup)
    return TorchGroup(group, device.type == "cuda", everyone.usage)


def launch_id() -> str | None:
    """The same across the restarts of one `torchrun` command, and different for another."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    # .../<a folder made for this launch>/attempt_N/<local rank>/error.json
    logs = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parts[:-3]
    # Our parent is torchrun, unless a wrapper script stands between, which each restart renews.
    marks = (os.environ["TORCHELASTIC_RUN_ID"], logs or os.getppid())
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


def _fresh(store: dist.Store, own: int, size: int, patience: timedelta) -> dist.Store:
    """torchrun's store outlives a restart, and still holds the dead processes' addresses.

    Each rank's restart count is its own machine's, so rank 0 names the attempt, in answer to a
    token that is new with each process.
    """
    if own > 0:
        token = os.urandom(8).hex()
        store.set(f"dlearn/hello/{own}", token)
        attempt = store.get(f"dlearn/attempt/{token}").decode()
        store.set(f"dlearn/{attempt}/joined/{own}", "")
        return dist.PrefixStore(f"dlearn/{attempt}", store)
    attempt, waiting = os.urandom(8).hex(), set(range(1, size))
    deadline = time.monotonic() + patience.total_seconds()
    while waiting:
        if time.monotonic() > deadline:
            raise RuntimeError(f"ranks {sorted(waiting)} did not start")
        for other in waiting:
            store.set(f"dlearn/attempt/{store.get(f'dlearn/hello/{other}').decode()}", attempt)
        time.sleep(0.05)
        waiting = {r for r in waiting if not store.check([f"dlearn/{attempt}/joined/{r}"])}
    return dist.PrefixStore(f"dlearn/{attempt}", store)


def _processes() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))
