"""A linear model's share of the sums, straight from its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from dlearn.problems.design import Design
from dlearn.problems.newton.curvature import column_scale
from dlearn.problems.newton.share import MAX_HESSIAN, Share, Sums
from dlearn.problems.optimum import Operator

# Rows × parameters². Beyond it, a Hessian of dense rows takes as long as all of L-BFGS would.
MAX_HESSIAN_WORK = 2e11
# Up to this many parameters, a Hessian costs little more than a gradient.
CHEAP_HESSIAN = 64


@dataclass(frozen=True)
class Loss:
    """A row's loss. The functions take scores and targets, as those of `Problem` do."""

    values: Callable[[Tensor, Tensor], Tensor]
    slopes: Callable[[Tensor, Tensor], Tensor]
    bend: Callable[[Tensor, Tensor], Operator]
    suited_scores: Callable[[Tensor], Tensor]
    quadratic: bool
    has_straight_parts: bool
    levels_off: bool


@dataclass
class LinearShare(Share):
    designs: list[Design]
    loss: Loss
    penalty: Tensor  # for each column
    portion: float  # of the job's agents that are here
    start: Tensor
    flat: Tensor
    rows: int
    intercept: bool
    centre: Tensor | None = None

    def __post_init__(self) -> None:
        dimension, is_free = len(self.start), not self.penalty.any()
        self.outputs, self.quadratic = dimension // len(self.penalty), self.loss.quadratic
        self.may_alias, self.may_run_off = is_free, is_free and self.loss.levels_off
        # Without a penalty L-BFGS has little to hold on to, so a Hessian is worth any time.
        is_quick = is_free or self.rows * dimension**2 <= MAX_HESSIAN_WORK
        self.has_hessian = dimension <= MAX_HESSIAN and is_quick
        is_steady = not (self.may_run_off or self.loss.has_straight_parts)
        self.keeps_hessian = is_steady and dimension > CHEAP_HESSIAN

    def opening(self) -> Sums:
        """The Hessian and the guess are taken where each row's score suits its target."""
        sums = self.at(self.start, torch.zeros_like(self.start), False, 0.0)
        sums["moments"] = _total([design.moments() for design in self.designs])[None] / self.rows
        if not self.has_hessian:
            return {**sums, "magnitudes": _total([one.magnitudes() for one in self.designs])[None]}
        hessians, guesses = [], []
        for design in self.designs:
            scores = self.loss.suited_scores(design.targets)
            bend = self.loss.bend(scores, design.targets)
            hessians.append(self._gram(design, bend))
            slopes = self.loss.slopes(scores.clone(), design.targets)
            guesses.append(design.pull(bend(scores) - slopes))
        return {
            **sums,
            "hessian": self._with_penalty(_total(hessians)),
            "guess": _total(guesses).flatten() / self.rows,
        }

    def at(self, w: Tensor, step: Tensor, hessian: bool, softness: float) -> Sums:
        parts = [self._expand(design, w, hessian, softness) for design in self.designs]
        own = self.uncentred(w).view(self.outputs, -1)
        pull = own * (self.portion * self.penalty)
        sums = {name: _total([part[name] for part in parts]) for name in parts[0]}
        sums["loss"] = sums["loss"] / self.rows + pull.flatten().dot(own.flatten()) / 2
        sums["gradient"] = (sums["gradient"] / self.rows + self._pulled_back(pull)).flatten()
        if hessian:
            sums["hessian"] = self._with_penalty(sums["hessian"])
        if self.may_run_off:
            moves = [design.scores(step.view(self.outputs, -1)) for design in self.designs]
            sums["movement"] = _total([move.square_().sum() for move in moves])
        return sums

    def scale(self, opening: Sums) -> Tensor:
        counts, logs = opening["magnitudes"][0]
        squares = opening["moments"][0, 1]
        return column_scale(squares, counts, logs, self.penalty).repeat(self.outputs)

    def information(self, w: Tensor) -> Sums:
        """Sums over the rows, without the penalty: all that a covariance at w needs."""
        parts = []
        for design in self.designs:
            scores, targets = design.scores(w.view(self.outputs, -1)), design.targets
            bend, suited = self.loss.bend(scores, targets), self.loss.suited_scores(targets)
            slopes = self.loss.slopes(scores.clone(), targets) * design.real
            parts.append(
                {
                    "moments": design.moments()[None],
                    "gradient": design.pull(slopes).flatten(),
                    "hessian": self._gram(design, bend),
                    "first_hessian": self._gram(design, self.loss.bend(suited, targets)),
                    "scatter": self._gram(design, lambda axis, s=slopes: _along(s, axis)),  # type: ignore[misc]
                    "squared_slopes": slopes.square().sum(),
                    "curvature": (bend(torch.ones_like(scores)) * design.real).sum(),
                }
            )
        return {name: _total([part[name] for part in parts]) for name in parts[0]}

    def centred(self, centre: Tensor) -> LinearShare:
        return replace(self, designs=[one.centred(centre) for one in self.designs], centre=centre)

    def uncentred(self, w: Tensor) -> Tensor:
        if self.centre is None:
            return w
        own = w.unflatten(-1, (self.outputs, -1)).clone()
        own[..., -1] -= own @ self.centre
        return own.flatten(-2)

    def from_uncentred(self, w: Tensor) -> Tensor:
        """The inverse of `uncentred`, which moves only the intercepts."""
        return w - (self.uncentred(w) - w)

    def _pulled_back(self, slopes: Tensor) -> Tensor:
        """The transpose of `uncentred`, on rows of one output's length."""
        return slopes if self.centre is None else slopes - slopes[:, -1:] * self.centre

    def _expand(self, design: Design, w: Tensor, hessian: bool, softness: float) -> Sums:
        scores, targets = design.scores(w.view(self.outputs, -1)), design.targets
        slopes = self.loss.slopes(scores.clone(), targets).where(design.real, 0)
        sums = {
            "loss": self.loss.values(scores, targets).where(design.real, 0).sum(),
            "gradient": design.pull(slopes),
        }
        if hessian:
            bend = self.loss.bend(scores, targets)
            if self.loss.has_straight_parts:
                exact, secant = bend(torch.ones_like(scores)), slopes / (scores - targets)
                bend = exact.where(exact > 0, softness * secant).mul
            sums["hessian"] = self._gram(design, bend)
        return sums

    def _gram(self, design: Design, bend: Operator) -> Tensor:
        """Σ over the rows of (the row's matrix between the outputs) ⊗ a aᵀ."""
        outputs, columns, rows = self.outputs, len(self.penalty), design.real.shape[1]
        whole = self.penalty.new_empty(outputs, columns, outputs, columns)
        axes = torch.eye(outputs).to(whole)
        for first, second in combinations_with_replacement(range(outputs), 2):
            if first == second:
                weights = bend(axes[first, :, None].expand(1, -1, rows)).where(design.real, 0)
            whole[first, :, second] = whole[second, :, first] = design.gram(weights[0, second])
        return whole.view(outputs * columns, -1)

    def _with_penalty(self, gram: Tensor) -> Tensor:
        block = self._pulled_back(self._pulled_back(self.penalty.diag()).T)
        return gram / self.rows + self.portion * torch.block_diag(*[block] * self.outputs)


def _along(slopes: Tensor, axis: Tensor) -> Tensor:
    """Each row's s sᵀ, as a product."""
    return slopes * (slopes * axis).sum(1, keepdim=True)


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
