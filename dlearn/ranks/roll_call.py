"""Finds out who is gone, since a failed collective call does not say."""

import threading
import time
from contextlib import suppress

import torch.distributed as dist

GRACE_SECONDS = 3.0


def roll_call(group: dist.ProcessGroup, whereabouts: str) -> list[str | None]:
    """Sign in at the group's store, and give what each rank wrote there: None if it did not.

    The list is empty if the store is gone.
    """
    answers: list[str | None] = []

    def call() -> None:
        with suppress(RuntimeError):
            store = group.get_group_store()
            store.set(f"dlearn/present/{group.rank()}", whereabouts)
            time.sleep(GRACE_SECONDS)
            keys = [f"dlearn/present/{rank}" for rank in range(group.size())]
            answers.extend(
                [store.get(key).decode() if store.check([key]) else None for key in keys]
            )

    # The store may live in the very process that stalled.
    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    thread.join(GRACE_SECONDS + 2)
    return answers
