"""The transport: point-to-point messages between the ranks of a placement."""

import secrets
import time
import zlib
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from dlearn.errors import InputError
from dlearn.ranks.placement import Placement
from dlearn.ranks.roll_call import roll_call

DEFAULT_TIMEOUT = 300.0  # seconds
LONG_BYTES = 2**20
KEEP_IN_STEP = (
    "All ranks must make the same calls in the same order: for uneven numbers of batches use "
    "torch's Join([optimizer]), and to skip a batch call zero_grad() and then step()."
)

Messages = dict[int, Tensor]  # by the rank at the other end


class Transfer(NamedTuple):
    rank: int
    is_send: bool
    rows: Tensor
    tag: int


class Wire:
    """Sends contiguous tensors that lie on `device`, and names the rank that fails to answer."""

    def __init__(self, placement: Placement, timeout: float) -> None:
        self.placement, self.timeout = placement, timeout
        self.device = placement.ranks.device
        self.columns: tuple[int, ...] = (0,)  # which parameters the messages hold
        self.lrs_to_compare: list[float] | None = None  # with each neighbour's, in every round
        self._second_ways: dict[int, Any] = {}
        self._channel = placement.ranks.gather(secrets.randbits(48))[0]

    def exchange(self, step: int, incoming: Messages, outgoing: Messages, label: str = "") -> None:
        """Send `outgoing`, and fill `incoming`. `label` names a purpose other than mixing."""
        self.start(step, incoming, outgoing, label)()

    def start(
        self, step: int, incoming: Messages, outgoing: Messages, label: str = ""
    ) -> Callable[[], None]:
        """Begin an `exchange`, and return the call that waits for its end."""
        batches = [(self._tag(step, label), incoming, outgoing)]
        lrs, theirs = self.lrs_to_compare, {}
        if lrs is not None and not label:
            own = torch.tensor(lrs, dtype=torch.float64, device=self.device)
            theirs = {rank: torch.empty_like(own) for rank in incoming}
            batches.append((self._tag(step, "lr"), theirs, dict.fromkeys(outgoing, own)))
        moment = f"in {label}" if label.endswith("()") else f"at step {step}"
        pending = self._transfer(batches, moment)

        def finish() -> None:
            deadline = time.monotonic() + self.timeout
            for rank, work in pending:
                try:
                    work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
                except RuntimeError as error:
                    raise self._fault([rank], moment) from error
            for rank, other in theirs.items():
                if not other.allclose(own, rtol=1e-9, atol=0):
                    raise InputError(
                        f"at step {step} rank {self.placement.ranks.rank} has lr {lrs} and rank "
                        f"{rank} has {other.tolist()}, which would move this algorithm's limit. "
                        "Step the same scheduler on all ranks, on a metric that they share; or use "
                        "ATCDIGing."
                    )

        return finish

    def _transfer(
        self, batches: list[tuple[int, Messages, Messages]], moment: str
    ) -> list[tuple[int, Any]]:
        """Set them going, and list the work that is left to wait for, each with its rank."""
        transfers = [
            Transfer(rank, is_send, rows, (tag + rows.nbytes) % 2**30)
            for tag, incoming, outgoing in batches
            for is_send, messages in ((False, incoming), (True, outgoing))
            for rank, rows in messages.items()
        ]
        if not transfers:
            return []
        if self.device.type != "cpu":
            # NCCL needs one batch. A timeout would make the CPU poll, so its watchdog sees to that.
            try:
                for work in dist.batch_isend_irecv(list(map(self._operation, transfers))):
                    work.wait()
            except RuntimeError as error:
                raise self._fault(sorted({one.rank for one in transfers}), moment) from error
            return []
        long_ways = {one.rank for one in transfers if self._takes_second_way(one)}
        unopened, pending = sorted(long_ways - self._second_ways.keys()), []
        try:
            for rank in unopened:  # in order, so that none waits in vain
                name = f"wire/{self._channel}"
                self._second_ways[rank] = self.placement.ranks.pair(rank, name, self.timeout)
            for transfer in transfers:  # Posted singly, a fault names its peer.
                rank = transfer.rank
                pending.append((rank, self._post(transfer)))
        except RuntimeError as error:
            raise self._fault([rank], moment) from error
        return pending

    def _takes_second_way(self, transfer: Transfer) -> bool:
        """Gloo's connection cannot read while it writes, so long messages get one for each way."""
        is_downwards = transfer.is_send == (transfer.rank < self.placement.ranks.rank)
        return is_downwards and transfer.rows.nbytes >= LONG_BYTES

    def _post(self, transfer: Transfer) -> Any:
        group: Any = self.placement.ranks.group
        peer = transfer.rank
        if self._takes_second_way(transfer):
            group = self._second_ways[transfer.rank]
            peer = 1 - group.rank()
        call = group.send if transfer.is_send else group.recv
        return call([transfer.rows], peer, transfer.tag)

    def _operation(self, transfer: Transfer) -> dist.P2POp:
        group, call = self.placement.ranks.group, dist.isend if transfer.is_send else dist.irecv
        assert group is not None
        peer = dist.get_global_rank(group, transfer.rank)
        return dist.P2POp(call, transfer.rows, peer, group, transfer.tag)

    def _tag(self, step: int, label: str) -> int:
        """Ranks that differ in optimizer, step or parameters time out, and never mix their rows."""
        return hash((self._channel, step, self.columns, zlib.crc32(label.encode()))) % 2**30

    def _fault(self, peers: list[int], moment: str) -> ConnectionError:
        """Find out why these ranks did not answer."""
        ranks = self.placement.ranks
        assert ranks.group is not None
        answers = roll_call(ranks.group, moment)
        names = " or ".join(describe(self.placement, peer) for peer in peers)
        # A neighbour may itself be waiting for the rank that is really at fault.
        absent = [rank for rank, answer in enumerate(answers) if answer is None]
        if answers and not absent:
            whereabouts = ", ".join(f"rank {peer} is {answers[peer]}" for peer in peers)
            return ConnectionError(
                f"rank {ranks.rank} waited {moment} for {names}. No rank has died, but they "
                f"are out of step: {whereabouts}. {KEEP_IN_STEP}"
            )
        others = [rank for rank in absent if rank not in peers]
        return ConnectionError(
            f"rank {ranks.rank} lost its neighbour {names} {moment}: it has ended, is out of "
            f"step, or was silent for the timeout of {self.timeout:g} s. "
            + (f"No word either from ranks {others}. " if others else "")
            + KEEP_IN_STEP
        )


def describe(placement: Placement, rank: int) -> str:
    agents = placement.agents_of(rank)
    return f"rank {rank} (agents {agents[0]} to {agents[-1]})"
