"""Mixer: the network as one operation on the agents' rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class Traffic:
    """What the agents have sent each other."""

    rounds: int = 0
    bytes_sent: int = 0  # on all links of the job
    wire_bytes: int = 0  # the part that this process sent to others


class Mixer(ABC):
    """W_step on the rows of the agents here. Results are new tensors, and `rows` stay unchanged.

    A layer is a mixer that is made of another. The lowest one counts the traffic.
    """

    below: "Mixer | None" = None

    @abstractmethod
    def disagreement(self, step: int, rows: Tensor) -> Tensor:
        """(I − W_step) @ rows, with a rounding error that vanishes as the rows agree.

        `rows - mix(rows)` errs by an ulp of the rows, and a method that sums it would drift.
        """

    def mix(self, step: int, rows: Tensor) -> Tensor:
        """W_step @ rows."""
        return rows - self.disagreement(step, rows)

    def mix_in_place(self, step: int, rows: Tensor) -> None:
        """rows ← W_step @ rows, for rows too large to hold twice. All ranks must choose alike."""
        rows.copy_(self.mix(step, rows))

    def mix_together(self, step: int, matrices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Mix several matrices that travel in the same message."""
        mixed = self.mix(step, torch.cat(list(matrices), dim=1))
        widths = [rows.shape[1] for rows in matrices]
        return tuple(part.contiguous() for part in mixed.split(widths, dim=1))

    # For a layer with a memory.

    def begin(self, step: int, subject: str) -> None:
        """An algorithm is about to take this step. Rows of another `subject` never meet its own."""
        if self.below:
            self.below.begin(step, subject)

    def snapshot(self) -> dict[str, Any]:
        """What it remembers: tensors or lists, with an entry for each agent here. Not a copy."""
        return self.below.snapshot() if self.below else {}

    def restore(self, saved: dict[str, Any]) -> None:
        """Every rank must call it at the same step."""
        if self.below:
            self.below.restore(saved)

    def write_off(self) -> None:
        """Forget what lost and late messages still owe: the rows' sums count as they stand."""
        if self.below:
            self.below.write_off()
