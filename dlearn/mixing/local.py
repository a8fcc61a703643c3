"""Gossip when one process holds all agents: a product, or a mean."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from torch import Tensor

from dlearn.mixing.gossip import Gossip, Round, count_messages
from dlearn.mixing.product import Product, product, representable

PIECE = 2**17  # numbers, which stay in the cache
GPU_PIECES = 8  # There, each call has a cost.


class LocalGossip(Gossip):
    def mix_together(self, step: int, matrices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Nothing travels here, so joining the matrices would only cost a copy."""
        first = self.mix(step, matrices[0])
        rounds = self.traffic.rounds
        others = [self.mix(step, rows) for rows in matrices[1:]]
        self.traffic.rounds = rounds
        return first, *others

    def mix_in_place(self, step: int, rows: Tensor) -> None:
        mix = self._round(step, rows).mix
        for piece in rows.chunk(rows.numel() // PIECE + 1 if rows.is_cpu else GPU_PIECES, dim=1):
            piece.copy_(mix(piece))

    def _prepare(self, step: int, like: Tensor) -> Round:
        mix: Product
        if complete := self.network.complete:
            mix = partial(_towards_mean, complete.share)
            messages = complete.n * (complete.n - 1)
        else:
            weights = self.network.weights(step)
            mix = product(representable(weights, like.dtype), like)
            messages = count_messages(weights)
        if not self.network.doubly_stochastic:
            return Round(mix, lambda rows: rows - mix(rows), messages)
        return Round(mix, partial(_disagreement, mix), messages)


class CollapsedGossip(LocalGossip):
    """All the Chebyshev rounds of a small network as one dense product. Each is still counted."""

    def _prepare(self, step: int, like: Tensor) -> Round:
        dense = self.network.matrix(step).numpy()
        weights = sparse.csr_array(np.ones_like(dense))  # It stores the diagonal, even if zero.
        weights.data = dense.ravel()
        mix = product(representable(weights, like.dtype), like)
        messages = count_messages(self.network.weights(step))
        return Round(mix, partial(_disagreement, mix), messages, self.network.rounds)


def _towards_mean(share: float, rows: Tensor) -> Tensor:
    return rows.lerp(rows.mean(0, keepdim=True), share)


def _disagreement(mix: Product, rows: Tensor) -> Tensor:
    centred = rows - rows[0]  # I − W ignores a common shift.
    return centred.sub_(mix(centred))
