"""Finds out who is gone, since a failed collective call does not say."""

import threading
import time
from contextlib import suppress

import torch.distributed as dist

GRACE_SECONDS = 3.0


def absent_ranks(group: dist.ProcessGroup) -> list[int]:
    """Sign in at the group's store, and list the ranks that do not. Empty if the store is gone."""
    absent: list[int] = []

    def call() -> None:
        with suppress(RuntimeError):
            store = group.get_group_store()
            store.set(f"dlearn/present/{group.rank()}", "")
            time.sleep(GRACE_SECONDS)
            ranks = range(group.size())
            absent.extend([rank for rank in ranks if not store.check([f"dlearn/present/{rank}"])])

    # The store may live in the very process that stalled.
    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    thread.join(GRACE_SECONDS + 2)
    return absent
