"""The gradients of one step, as a matrix with one row per agent."""

import torch
from torch import Tensor

from dlearn.optim.layout import Layout


class Gradients:
    """`rows` has the matrix if it `is_whole`, or else a sample of its columns.

    They are divided by `scale`, and zero for the `finished` rows.
    """

    def __init__(
        self,
        layout: Layout,
        finished: list[int],
        scale: Tensor | None,
        are_zero: bool,
        is_whole: bool,
    ) -> None:
        self._layout, self._finished = layout, finished
        self._scale, self._are_zero = scale, are_zero
        if is_whole:
            self.rows = self.read()
            self.norms = torch.linalg.vector_norm(self.rows, dim=1)
        else:
            self.rows, self.norms = map(self._adjusted, layout.gradient_sample())

    def read(self, out: Tensor | None = None) -> Tensor:
        """The whole matrix, gathered from the models again."""
        return self._adjusted(self._layout.gradients(out))

    def _adjusted(self, rows: Tensor) -> Tensor:
        if self._are_zero:
            return rows.zero_()
        for row in self._finished:
            rows[row].zero_()
        return rows if self._scale is None else rows.div_(self._scale.to(rows))
