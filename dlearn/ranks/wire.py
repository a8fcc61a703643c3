"""The transport: point-to-point messages between the ranks of a placement."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch.distributed as dist
from torch import Tensor

from dlearn.ranks.placement import Placement
from dlearn.ranks.roll_call import absent_ranks

DEFAULT_TIMEOUT = 300.0  # seconds

Messages = dict[int, Tensor]  # by the rank at the other end


class Wire:
    """Sends contiguous tensors that lie on `device`, and names the rank that fails to answer."""

    def __init__(self, placement: Placement, timeout: float) -> None:
        self.placement, self.timeout = placement, timeout
        self.device = placement.ranks.device
        self.columns: tuple[int, ...] = ()  # which parameters the messages hold
        self._channel = placement.ranks.gather(secrets.randbits(48))[0]

    def exchange(self, step: int, incoming: Messages, outgoing: Messages) -> None:
        """Send `outgoing`, and fill `incoming`."""
        group = self.placement.ranks.group
        transfers = []
        for operation, messages in ((dist.irecv, incoming), (dist.isend, outgoing)):
            for rank, rows in messages.items():
                assert group is not None
                peer, tag = dist.get_global_rank(group, rank), self._tag(step, rows)
                transfers.append((rank, dist.P2POp(operation, rows, peer, group, tag)))
        # NCCL needs a round's transfers in one batch. Posted singly, a fault names its peer.
        batched = self.device.type == "cuda" and transfers
        pending = []
        for batch in [transfers] if batched else [[transfer] for transfer in transfers]:
            peers = sorted({rank for rank, _ in batch})
            with self._naming(peers, step):
                works = dist.batch_isend_irecv([operation for _, operation in batch])
            pending += [(peers, work) for work in works]
        deadline = time.monotonic() + self.timeout
        for peers, work in pending:
            with self._naming(peers, step):
                work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))

    def _tag(self, step: int, rows: Tensor) -> int:
        """Ranks that differ in optimizer, step or parameters time out, and never mix their rows."""
        return hash((self._channel, step, self.columns, rows.nbytes)) % 2**30

    @contextmanager
    def _naming(self, peers: list[int], step: int) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            ranks = self.placement.ranks
            assert ranks.group is not None
            # A neighbour may itself be waiting for the rank that is really at fault.
            absent = [rank for rank in absent_ranks(ranks.group) if rank not in peers]
            others = f". No word either from ranks {absent}" if absent else ""
            names = " or ".join(map(self._describe, peers))
            raise ConnectionError(
                f"rank {ranks.rank} lost its neighbour {names} at step {step}: it died, is out of "
                f"step, or was silent for the timeout of {self.timeout:g} s{others}"
            ) from error

    def _describe(self, rank: int) -> str:
        agents = self.placement.agents_of(rank)
        return f"rank {rank} (agents {agents[0]} to {agents[-1]})"
