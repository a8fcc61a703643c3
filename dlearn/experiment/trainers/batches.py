"""Minibatches as a pure function of the seed, the agent and the step."""

import numpy as np
import torch
from torch import Tensor


class Batches:
    """Each agent reads through its rows again and again, in a new order each time."""

    def __init__(self, sizes: list[int], held: range, batch_size: int, seed: int) -> None:
        self._sizes, self._held, self._batch_size, self._seed = sizes, held, batch_size, seed
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._orders: dict[int, tuple[int, np.ndarray]] = {}

    def rows(self, step: int) -> Tensor:
        """[agents, batch_size] indices into this process's rows."""
        first, batch = step * self._batch_size, self._batch_size
        chosen = np.empty((len(self._sizes), batch), dtype=np.int64)
        for index, size in enumerate(self._sizes):
            epochs = range(first // size, (first + batch - 1) // size + 1)
            skip, filled = first % size, 0
            for epoch in epochs:
                part = self._order(index, epoch)[skip : skip + batch - filled]
                chosen[index, filled : filled + len(part)] = part
                skip, filled = 0, filled + len(part)
        return torch.from_numpy(chosen + self._starts[:, None])

    def _order(self, index: int, epoch: int) -> np.ndarray:
        if self._orders.get(index, (None,))[0] != epoch:
            generator = np.random.default_rng([self._seed, 0xBA7C, self._held[index], epoch])
            self._orders[index] = epoch, generator.permutation(self._sizes[index])
        return self._orders[index][1]
