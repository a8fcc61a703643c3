"""From sums to what stands in for the inverse Hessian: a factor or a diagonal, and BFGS pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

# On a unit diagonal, an eigenvalue is a blurred zero below this share of the largest, or this much
# for each row. A category's rows all add the same number, so their roundings do not cancel.
ALIASED, ALIASED_PER_ROW = 1e-13, 1e-15
MEMORY, MAX_REMEMBERED = 30, 2**25  # pairs, and numbers in all of them
# A column has another unit if its entries are this many times the usual ones, and are not few.
OTHER_UNIT, FEW_ENTRIES = 4, 30


@dataclass
class InverseHessian:
    scale: Tensor  # what brings the Hessian to a unit diagonal
    factor: Tensor | None = None  # Cholesky's, after that
    basis: Tensor | None = None  # the directions that it covers, if not all
    pairs: list[tuple[Tensor, Tensor, float]] = field(default_factory=list)  # s, y and s·y
    is_damped: bool = False  # whether rounding spoilt the Hessian, so that its steps fall short

    @classmethod
    def of(cls, hessian: Tensor, basis: Tensor | None) -> InverseHessian:
        if basis is not None:
            hessian = basis.T @ hessian @ basis
        scale = _unit_scale(hessian)
        scaled, ridge = hessian * scale * scale[:, None], 1e-15
        while True:
            factor, failed = torch.linalg.cholesky_ex(
                scaled + ridge * torch.ones_like(scale).diag()
            )
            if not failed or ridge > 1e30:
                return cls(scale, factor, basis, is_damped=ridge > 1e-10)
            ridge *= 100

    def learn(self, step: Tensor, change: Tensor) -> None:
        """The gradient changed by this much over `step`."""
        product = step.dot(change).item()
        if product > 0:
            kept = max(min(MEMORY, MAX_REMEMBERED // len(step) // 2), 5)
            self.pairs = [*self.pairs[1 - kept :], (step, change, product)]

    def times(self, gradient: Tensor) -> Tensor:
        """The two loops of L-BFGS."""
        vector, weights = gradient.clone(), []
        for step, change, product in reversed(self.pairs):
            weights.append(step.dot(vector).item() / product)
            vector.sub_(change, alpha=weights[-1])
        vector = self._without_pairs(vector)
        for (step, change, product), weight in zip(self.pairs, reversed(weights), strict=True):
            vector.add_(step, alpha=weight - change.dot(vector).item() / product)
        return vector

    def _without_pairs(self, vector: Tensor) -> Tensor:
        if self.factor is None:
            if self.pairs:  # A diagonal knows proportions only, and the latest pair gives the size.
                _, change, product = self.pairs[-1]
                vector *= product / (change * self.scale).square().sum()
            return vector * self.scale * self.scale
        if self.basis is not None:
            vector = vector @ self.basis
        vector = (
            torch.cholesky_solve((vector * self.scale)[:, None], self.factor)[:, 0] * self.scale
        )
        return vector if self.basis is None else self.basis @ vector


def split_directions(hessian: Tensor, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """A basis B with BᵀHB = I; the scale to a unit diagonal; and there, H's null space."""
    scale = _unit_scale(hessian)
    values, vectors = torch.linalg.eigh(hessian * scale * scale[:, None])
    seen = values > max(ALIASED * values[-1].item(), ALIASED_PER_ROW * rows)
    return scale[:, None] * vectors[:, seen] / values[seen].sqrt(), scale, vectors[:, ~seen]


def far_centre(moments: Tensor, deviations: float) -> Tensor:
    """The mean of each column that lies this far from zero; else 0, as for the intercept's."""
    mean, square = moments
    centre = mean.where(mean**2 > deviations**2 * (square - mean**2), 0)
    centre[-1] = 0
    return centre


def without_constants(hessian: Tensor, moments: Tensor, centre: Tensor | None) -> Tensor:
    """Centring leaves a constant column as rounding, which a unit diagonal would blow up."""
    if centre is None:
        return hessian
    varies = moments[1] - moments[0] ** 2 >= (1e-13 * centre) ** 2
    varies = varies.repeat(len(hessian) // len(centre))
    return hessian * varies * varies[:, None]


def column_scale(squares: Tensor, counts: Tensor, logs: Tensor, penalty: Tensor) -> Tensor:
    """For L-BFGS: one over each column's unit, where that is evidently not the usual one.

    `squares` are means over all rows; `logs` are sums of ln|x| over the `counts` that are not zero.
    Words differ in frequency and come in bursts, and evening that out takes many times the sums.
    So a column is rescaled only as far as its whole and its typical entry agree.
    """
    used = (squares > 0) & (counts > 0)
    if not used.any():
        return torch.ones_like(squares)
    usual, typical = squares[used].median(), logs / counts.clamp(min=1)
    by_entries = typical - typical[used].median()
    is_evident = used & (by_entries.abs() * counts / (counts + FEW_ENTRIES) > math.log(OTHER_UNIT))
    guesses = [squares / usual, (2 * by_entries).exp(), torch.ones_like(squares)]
    unit_squared = torch.stack(guesses).median(0).values.where(is_evident, 1)
    return ((usual + penalty) / (usual * unit_squared + penalty)).sqrt()


def _unit_scale(hessian: Tensor) -> Tensor:
    diagonal = hessian.diagonal()
    return diagonal.where(diagonal > 1e-290, 1).rsqrt()
