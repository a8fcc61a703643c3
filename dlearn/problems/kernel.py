"""The product that a convex step spends its time in: a few rows times a matrix, per agent."""

import numpy as np
import torch
from torch import Tensor

# Below this many entries, a second thread gains less than it costs.
SMALL = 2**19


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An empty tensor for data that every step reads.

    NumPy asks the kernel for huge pages, which make a pass over many megabytes a quarter faster.
    """
    if like.is_cpu:
        return torch.from_numpy(np.empty(shape, like.numpy().dtype))
    return like.new_empty(shape)


class RowProduct:
    """rows -> rows @ matrices + offset, for each agent, reshaped to `shape`.

    Row vectors times matrices run several times faster than matrices times column vectors.
    """

    def __init__(
        self, matrices: Tensor, outputs: int, shape: tuple[int, ...], offset: Tensor | None = None
    ) -> None:
        self._matrices, self._offset, self._shape = matrices, offset, shape
        self._rows = (len(matrices), outputs, matrices.shape[1])
        self._small = matrices.numel() * outputs < SMALL
        self._arrays = None
        if matrices.is_cpu and (outputs == 1 or self._small):
            self._arrays = matrices.numpy(), None if offset is None else offset.numpy()

    def __call__(self, rows: Tensor) -> Tensor:
        # On one core, NumPy's products and calls are a quarter faster. It reads the same memory.
        if self._arrays and (self._small or torch.get_num_threads() == 1):
            matrices, offset = self._arrays
            products = rows.numpy().reshape(self._rows) @ matrices
            if offset is not None:
                products += offset
            return torch.from_numpy(products.reshape(self._shape))
        rows = rows.reshape(self._rows)
        if self._offset is None:
            return torch.bmm(rows, self._matrices).view(self._shape)
        return torch.baddbmm(self._offset, rows, self._matrices).view(self._shape)
