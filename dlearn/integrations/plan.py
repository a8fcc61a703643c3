"""What any framework's run needs of a decentralized optimizer, at its start and at its end."""

from typing import Any

from dlearn.errors import InputError
from dlearn.optim.local_diging import LocalDIGing
from dlearn.optim.optimizer import DecentralizedOptimizer


class Plan:
    """A framework fixes its steps and its checkpoints beforehand, and all ranks must share them."""

    def __init__(self, optimizer: DecentralizedOptimizer, processes: int) -> None:
        self.optimizer, self.transport = optimizer, optimizer.prepared_engine().placement.transport
        self._is_settled = True
        if processes not in (1, self.transport.size):
            raise InputError(
                f"the framework runs {processes} processes, and the optimizer links "
                f"{self.transport.size}. Each process must be an agent of its own: for a site of "
                "several, write the loop yourself, as docs/leaving-ddp.md shows"
            )
        if isinstance(optimizer, LocalDIGing) and len(set(optimizer.local_steps or ())) != 1:
            raise InputError(
                "the framework steps all ranks alike and never calls exchange(), so local_steps "
                f"must be one number, got {optimizer.local_steps}"
            )

    @property
    def is_cluster(self) -> bool:
        """Whether several ranks write one checkpoint together."""
        return self.transport.size > 1 and not self.transport.between_sites

    def begin(self, facts: dict[str, Any], steps_done: int) -> int:
        """Returns the steps that this site has missed, if it comes back to a running job."""
        if self.optimizer.is_coming_back:
            return max(self.optimizer.steps_taken - steps_done, 0)
        self.optimizer.agree(facts)
        return 0

    def after_step(self, is_last: bool) -> None:
        self._is_settled = False
        if is_last:
            self.end()

    def end(self) -> None:
        """Leave the answer in the model."""
        if isinstance(self.optimizer, LocalDIGing) and not self._is_settled:
            self.optimizer.exchange(last=True)
        self._is_settled = True
