"""Notices that a user has changed the parameters, which an outer momentum takes for progress."""

import warnings

import torch
from torch import Tensor

from dlearn.optim.layout import Layout

SAMPLE = 4096  # columns
EDITED = (
    "dlearn: the parameters were changed between two steps, and LocalDIGing's outer momentum "
    "repeats that change, to 1/(1 − outer_momentum) times its size. That suits one made at every "
    "step, such as clamping. Before any other, such as loading or pruning a model, call "
    "optimizer.exchange(last=True) on all ranks."
)


class EditWatch:
    """Reads and writes the parameters, and compares a sample of them in between."""

    def __init__(self) -> None:
        self._left: tuple[Layout, Tensor] | None = None
        self._is_edited: Tensor | bool = False  # A tensor, so that no step waits for its device.
        self._has_warned = False

    def read(self, layout: Layout) -> Tensor:
        x = layout.parameters()
        if self._left and self._left[0] is layout:
            left = self._left[1]
            self._is_edited = (torch.dist(_sample(x), left) > 1e-4 * left.norm()) | self._is_edited
        return x

    def write(self, layout: Layout, x: Tensor) -> None:
        layout.scatter(x)
        self._left = layout, _sample(x).clone()

    def allow_edits(self) -> None:
        """Until the next `write`."""
        self._left = None

    def warn_if_edited(self) -> None:
        if not self._has_warned and self._is_edited:
            self._has_warned = True
            warnings.warn(EDITED, stacklevel=2)


def _sample(x: Tensor) -> Tensor:
    return x[:, :: x.shape[1] // SAMPLE + 1]
