"""Mixing across processes: one point-to-point message to each neighbouring rank."""

import math
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from dlearn.mixing.mixer import Mixer, Round, count_messages
from dlearn.mixing.product import Product, product, representable
from dlearn.ranks import Ranks
from dlearn.ranks.roll_call import absent_ranks
from dlearn.topology.network import Network


class Plan(NamedTuple):
    """What this rank does in one round."""

    sends: dict[int, Tensor]  # rank -> which of our rows it needs
    receives: dict[int, int]  # rank -> how many of its rows we need
    weigh: Product  # our rows of W, on the received rows and our own in agent order


class DistributedMixer(Mixer):
    """Rank r holds the agents from `bounds[r]` up to `bounds[r + 1]`."""

    def __init__(
        self, network: Network, ranks: Ranks, bounds: Sequence[int], timeout: float
    ) -> None:
        super().__init__(network)
        self._ranks, self._bounds, self._timeout = ranks, list(bounds), timeout
        self._device = ranks.device
        self._buffers: dict[tuple[str, torch.dtype], Tensor] = {}
        self._channel = ranks.gather(secrets.randbits(48))[0]
        self._step = 0

    def mix_together(self, step: int, matrices: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        mixed = self.mix(step, torch.cat(matrices, dim=1))
        widths = [rows.shape[1] for rows in matrices]
        return tuple(part.contiguous() for part in mixed.split(widths, dim=1))

    def _begin(self, step: int, rows: Tensor) -> Round:
        self._step = step
        return super()._begin(step, rows)

    def _round(self, step: int, like: Tensor) -> Round:
        exact = self.network.weights(step)
        weights = representable(exact, like.dtype).copy()
        weights.eliminate_zeros()
        first, stop = self._bounds[self._ranks.rank : self._ranks.rank + 2]

        needed = np.union1d(weights[first:stop].indices, np.arange(first, stop))
        owners, counts = np.unique(self._owner(needed), return_counts=True)
        listeners, ours = weights[:, first:stop].nonzero()
        readers = self._owner(listeners)
        sends = {
            int(rank): torch.from_numpy(np.unique(ours[readers == rank])).to(like.device)
            for rank in np.unique(readers)
            if rank != self._ranks.rank
        }
        plan = Plan(
            sends,
            dict(zip(owners.tolist(), counts.tolist(), strict=True)),
            product(weights[first:stop][:, needed].sorted_indices(), like),
        )
        gossip, difference = partial(self._gossip, plan), partial(self._difference, plan)
        return Round(gossip, difference, count_messages(exact))

    def _gossip(self, plan: Plan, rows: Tensor) -> Tensor:
        return plan.weigh(self._neighbourhood(plan, rows))

    def _difference(self, plan: Plan, rows: Tensor) -> Tensor:
        return (rows - rows[0]).sub_(plan.weigh(self._neighbourhood(plan, rows).sub_(rows[0])))

    def _neighbourhood(self, plan: Plan, rows: Tensor) -> Tensor:
        """Our rows and our neighbours', in a buffer that the next round overwrites."""
        counts = list(plan.receives.values())
        inbox = self._buffer("inbox", sum(counts), rows)
        incoming = dict(zip(plan.receives, inbox.split(counts), strict=True))
        own = incoming.pop(self._ranks.rank).copy_(rows)
        outgoing = {}
        for rank, chosen in plan.sends.items():
            if len(chosen) == len(own):
                outgoing[rank] = own
            else:
                outbox = self._buffer(f"to {rank}", len(chosen), rows)
                outgoing[rank] = torch.index_select(own, 0, chosen.to(own.device), out=outbox)
            self.wire_bytes += outgoing[rank].nbytes
        # Ranks that differ in optimizer, step or parameters time out, and never mix unrelated rows.
        tag = hash((self._channel, self._step, self.columns, rows.shape[1])) % 2**30
        self._exchange(incoming, outgoing, tag)
        return inbox.to(rows.device)

    def _exchange(self, incoming: dict[int, Tensor], outgoing: dict[int, Tensor], tag: int) -> None:
        group = self._ranks.group
        assert group is not None
        transfers = [
            (rank, dist.P2POp(operation, rows, dist.get_global_rank(group, rank), group, tag))
            for operation, messages in ((dist.irecv, incoming), (dist.isend, outgoing))
            for rank, rows in messages.items()
        ]
        # NCCL needs a round's transfers in one batch. Posted singly, a fault names its peer.
        batched = self._device.type == "cuda" and transfers
        pending = []
        for batch in [transfers] if batched else [[transfer] for transfer in transfers]:
            peers = sorted({rank for rank, _ in batch})
            with self._naming(peers):
                works = dist.batch_isend_irecv([operation for _, operation in batch])
            pending += [(peers, work) for work in works]
        deadline = time.monotonic() + self._timeout
        for peers, work in pending:
            with self._naming(peers):
                work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))

    @contextmanager
    def _naming(self, peers: list[int]) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            # A neighbour may itself be waiting for the rank that is really at fault.
            assert self._ranks.group is not None
            absent = [rank for rank in absent_ranks(self._ranks.group) if rank not in peers]
            others = f". No word either from ranks {absent}" if absent else ""
            names = " or ".join(
                f"rank {peer} (agents {self._bounds[peer]} to {self._bounds[peer + 1] - 1})"
                for peer in peers
            )
            raise ConnectionError(
                f"rank {self._ranks.rank} lost its neighbour {names} at step {self._step}: it "
                f"died, is out of step, or was silent for the timeout of {self._timeout:g} s"
                f"{others}"
            ) from error

    def _buffer(self, name: str, height: int, like: Tensor) -> Tensor:
        shape, key = (height, like.shape[1]), (name, like.dtype)
        if key not in self._buffers or len(self._buffers[key]) < math.prod(shape):
            self._buffers[key] = like.new_empty(math.prod(shape), device=self._device)
        return self._buffers[key][: math.prod(shape)].view(shape)

    def _owner(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._bounds, agents, side="right") - 1
