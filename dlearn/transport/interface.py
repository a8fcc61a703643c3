"""Transport: a labelled message to a neighbour, a sum to all, and bytes to one."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from dlearn import __version__
from dlearn.errors import InputError

DEFAULT_TIMEOUT = 300.0  # seconds
KEEP_IN_STEP = (
    "All ranks must make the same calls in the same order: for uneven numbers of batches use "
    "torch's Join([optimizer]), and to skip a batch call zero_grad() and then step()."
)

REFUSED = "it refused its input or could not go on, and says why on its own console"

Messages = dict[int, Tensor]  # contiguous, by the rank at the other end
Reduction = Literal["sum", "max"]
Value = TypeVar("Value")


class Label(NamedTuple):
    channel: int
    tag: int  # Messages are taken only by a rank that expects this tag, and this many bytes.
    moment: str  # such as "at step 3", for errors
    timeout: float


@dataclass
class Usage:
    """All that this process has handed to its transport, or got from it."""

    exchanges: int = 0  # of messages between neighbours
    collectives: int = 0  # calls in which all ranks take part
    bytes_sent: int = 0
    bytes_received: int = 0


class NoAnswer(ConnectionError):
    """`whereabouts` has what each rank says of itself, None if nothing. It may be empty."""

    def __init__(self, peers: list[int], whereabouts: list[str | None]) -> None:
        super().__init__(f"no answer from ranks {peers}")
        self.peers, self.whereabouts = peers, whereabouts


class Transport(ABC):
    """One process's view of a job. All ranks make the same collective calls, in the same order.

    A rank that fails to answer gives a `ConnectionError`. Nothing that arrives can run code.
    """

    # Whether the ranks are other people's machines, which get no checkpoint and share no folder.
    between_sites = False
    # Whether the others learn only that work here has failed, and never why, as between sites.
    discreet = False

    def __init__(self, rank: int, size: int, usage: Usage | None = None) -> None:
        self.rank, self.size, self.usage = rank, size, usage or Usage()
        self.device = torch.device("cpu")  # where messages must live

    # What a transport writes. It counts all of it in `usage`.

    @abstractmethod
    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        """Begin to send `outgoing` and to fill `incoming`. Return the call that waits for both."""

    @abstractmethod
    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        """All ranks' values, combined entry by entry, to the same bits on each."""

    @abstractmethod
    def gather_bytes(self, payload: bytes) -> list[bytes]:
        """Every rank's `payload`, in rank order."""

    @abstractmethod
    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        """On rank `to`, every rank's `payload` in rank order; on the others, nothing."""

    @abstractmethod
    def deal(self, payloads: list[bytes]) -> bytes:
        """This rank's entry of the list that rank 0 gives."""

    @abstractmethod
    def new_channel(self) -> int:
        """A number that all ranks share, and no earlier caller got."""

    @property
    def handle(self) -> Any:
        """What a user would write after `process_group=` to get this transport."""
        return self

    @property
    def is_main(self) -> bool:
        """Whether this process reports and writes files: rank 0 of a cluster, or any site."""
        return self.rank == 0 or self.between_sites

    def name_of(self, rank: int) -> str:
        return f"rank {rank}"

    # What follows from that.

    def sum(self, values: Tensor) -> Tensor:
        return self.reduce(values, "sum")

    def max(self, values: Tensor) -> Tensor:
        return self.reduce(values, "max")

    def sums(self, *tensors: Tensor) -> list[Tensor]:
        """The sum of each of these tensors of one dtype, in one call."""
        if self.size == 1:
            return list(tensors)
        whole = self.sum(torch.cat([one.flatten() for one in tensors]))
        parts = whole.split([one.numel() for one in tensors])
        return [part.view(one.shape) for part, one in zip(parts, tensors, strict=True)]

    def totals(self, *numbers: float) -> list[float]:
        """The sum of each plain number over the ranks."""
        return self.sum(torch.tensor(numbers, dtype=torch.float64)).tolist()

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in rank order. It travels as JSON."""
        values = []
        for rank, part in enumerate(self.gather_bytes(json.dumps(value).encode())):
            try:
                values.append(json.loads(part))
            except (ValueError, RecursionError):
                raise ConnectionError(
                    f"{self.name_of(rank)} sent something else than was due. {KEEP_IN_STEP}"
                ) from None
        return values

    def share(
        self,
        work: Callable[[], Any],
        facts: Mapping[str, Any] | None = None,
        public: str | None = None,
    ) -> list[Any]:
        """Every rank's result of local `work`, in one call: `together`, `agree` and `gather`."""
        try:
            own = work()
        except (InputError, OSError) as error:
            self._report(error, public)
            raise
        failures, stated, results = zip(*self.gather([None, dict(facts or {}), own]), strict=True)
        for rank, failure in enumerate(failures):
            if failure is not None:
                raise InputError(f"{self.name_of(rank)}: {failure}")
        first = stated[0]
        for rank, other in enumerate(stated[1:], start=1):
            if names := [name for name in {**first, **other} if first.get(name) != other.get(name)]:
                name, *more = names
                raise InputError(
                    f"the {'sites' if self.between_sites else 'ranks'} disagree on {name}: "
                    f"{self.name_of(0)} has {first.get(name)}, {self.name_of(rank)} has "
                    f"{other.get(name)}"
                    + (f". They also disagree on {', '.join(more[:8])}" if more else "")
                )
        return list(results)

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank unless all of them state the same facts."""
        self.share(lambda: None, facts)

    @contextmanager
    def together(self, public: str | None = None) -> Iterator[None]:
        """Run local work that may fail, so that all ranks raise if one does and none waits.

        The others get the error's text, or `public` in its place.
        """
        try:
            yield
        except (InputError, OSError) as error:
            self._report(error, public)
            raise
        self.agree({})

    def _report(self, error: Exception, public: str | None) -> None:
        is_discreet = self.discreet or self.between_sites
        self.gather([REFUSED if is_discreet else public or str(error), {}, None])

    def block(self, agents: int) -> range:
        """This rank's agents, when `agents` are dealt out in order as evenly as can be."""
        if agents < self.size:
            raise InputError(
                f"{self.size} processes cannot share {agents} agents: "
                "raise agents, or start fewer processes"
            )
        return range(agents * self.rank // self.size, agents * (self.rank + 1) // self.size)


class Alone(Transport):
    """A job of one process, in which nothing is sent."""

    def __init__(self) -> None:
        super().__init__(rank=0, size=1)

    def start(self, label: Label, incoming: Messages, outgoing: Messages) -> Callable[[], None]:
        return lambda: None

    def reduce(self, values: Tensor, reduction: Reduction) -> Tensor:
        return values

    def gather_bytes(self, payload: bytes) -> list[bytes]:
        return [payload]

    def collect(self, payload: bytes, to: int = 0) -> list[bytes]:
        return [payload]

    def deal(self, payloads: list[bytes]) -> bytes:
        return payloads[0]

    def new_channel(self) -> int:
        return 0

    @property
    def handle(self) -> None:
        return None

    def totals(self, *numbers: float) -> list[float]:
        return list(numbers)

    def gather(self, value: Any) -> list[Any]:
        return [value]


class collective_property(Generic[Value]):
    """A `cached_property` that may wait for other ranks, even for threads of this process.

    Python 3.11's own holds one lock for all instances meanwhile.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        setattr(owner, self._compute.__name__, value := self._compute(owner))
        return value


def check_version(own_name: str, name: str, version: object) -> None:
    """Versions work together if they differ only in their last number."""
    if str(version).split(".")[:2] != __version__.split(".")[:2]:
        raise InputError(
            f"{own_name} runs dlearn {__version__} and {name} runs {version}, which cannot work "
            "together: install the same version on all machines"
        )
