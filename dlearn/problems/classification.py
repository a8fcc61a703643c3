"""Classification losses."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dlearn.errors import InputError
from dlearn.problems.linear import Operator, Problem
from dlearn.transport import Processes

MAX_CLASSES = 10_000
NOTICEABLE = 0.1  # of a class's share


class Classifier(Problem):
    """By default l2 acts on the intercept too, which makes the objective strongly convex.

    `penalize_intercept=False` is scikit-learn's objective. See `Problem` for the other arguments.
    """

    _levels_off = True

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        l1: float = 0.0,
        penalize_intercept: bool = True,
        process_group: Processes = None,
    ) -> None:
        self.penalize_intercept = bool(penalize_intercept)
        super().__init__(features, targets, l2, intercept, l1=l1, process_group=process_group)

    def notice(self, w: Tensor) -> str | None:
        """At the optimum, a class's mean probability misses its share by l2 times its intercept."""
        if not (self.intercept and self.penalize_intercept):
            return None
        shifts = -self.l2 * w.view(self.outputs, -1)[:, -1].cpu()
        if self.outputs == 1:
            shifts = torch.cat([-shifts, shifts])
        relative = (shifts / self._shares).abs().where(self._shares > 0, 0)
        if relative.max() < NOTICEABLE:
            return None
        worst = int(relative.argmax())
        share = self._shares[worst]
        return (
            f"The penalty on the intercept moves the mean predicted probability of class {worst} "
            f"to {share + shifts[worst]:.3g}, where its share of the rows is {share:.3g}. Set "
            "problem.penalize_intercept=false (in Python, penalize_intercept=False) to fit the "
            "shares, as scikit-learn does."
        )

    def _note_classes(self, counts: Tensor) -> None:
        self._shares = counts.cpu().double() / self.rows
        if self.intercept and not self.penalize_intercept and counts.min() == 0:
            raise InputError(
                f"class {counts.argmin()} has no training rows, so an intercept without a penalty "
                "would run off to infinity: number the classes without gaps, or penalize_intercept"
            )


class Logistic(Classifier):
    """Log-loss for two classes, labelled 0 and 1 or −1 and +1.

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent.
        l2, l1: the weights of (l2/2)·‖w‖² and l1·‖w‖₁, beside the mean loss of all agents' rows.
        intercept: whether to fit one. It comes last in w, and l1 never acts on it.
        penalize_intercept: whether l2 does. False is scikit-learn's objective.
        process_group: if given, these are only this rank's agents.

    >>> from dlearn import Newton, Topology, solve
    >>> treated, ill = [[[0.0]] * 4, [[1.0]] * 3], [[1, 1, 0, 0], [1, 0, 0]]
    >>> result = solve(Logistic(treated, ill, l2=0), Topology.path(2), algorithm=Newton)
    >>> round(result.x[0, 0].exp().item(), 4)  # the odds ratio
    0.5
    """

    _steepest_loss = 0.25

    def _encode(self, targets: Tensor) -> Tensor:
        transport = self.placement.transport
        own = torch.stack([(targets == label).sum() for label in (-1, 0, 1)])
        minus, zero, events = transport.sum(own).tolist()
        if max(minus, zero) + events < self.rows:
            seen = [targets.unique()[:5].tolist()]
            if not (transport.discreet or transport.between_sites):
                seen = transport.gather(seen[0])
            labels = {label for own in seen for label in own}
            raise InputError(
                f"Logistic needs two classes, labelled 0/1 or -1/+1, but the targets include "
                f"{sorted(labels)}. Use Softmax for more classes, and Ridge for a quantity."
            )
        self._note_classes(torch.tensor([minus + zero, events]))
        return (targets > 0).double()[:, None]

    def _suited_scores(self, targets: Tensor) -> Tensor:
        return (2 * targets - 1) * math.log(3)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none")[:, 0]

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sigmoid_().sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return (scores.sigmoid() * (-scores).sigmoid()).mul


class Softmax(Classifier):
    """Cross-entropy for the classes 0, 1, 2, ...

    An agent's parameters are a [classes, features + intercept] matrix, row after row.

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent.
        l2, l1: the weights of (l2/2)·‖w‖² and l1·‖w‖₁, beside the mean loss of all agents' rows.
        intercept: whether to fit one. It comes last in w, and l1 never acts on it.
        penalize_intercept: whether l2 does. False is scikit-learn's objective.
        process_group: if given, these are only this rank's agents.

    >>> from dlearn import Newton, Topology, solve
    >>> shares = Softmax([[[], []], [[], []]], [[0, 1], [2, 2]], penalize_intercept=False)
    >>> result = solve(shares, Topology.path(2), algorithm=Newton)
    >>> result.x[0].softmax(0).round(decimals=4).tolist()
    [0.25, 0.25, 0.5]
    """

    _steepest_loss = 0.5

    def _checked(self, targets: Tensor, sizes: Tensor) -> Tensor:
        wrong = targets[(targets != targets.round()) | (targets < 0) | (targets >= MAX_CLASSES)]
        if len(wrong):
            raise InputError(
                f"Softmax needs class numbers from 0 to {MAX_CLASSES - 1} as targets, "
                f"got {wrong[0]:g}. Use Ridge for a quantity."
            )
        return targets

    def _encode(self, targets: Tensor) -> Tensor:
        transport = self.placement.transport
        classes = max(int(transport.max(targets.max())) + 1, 2)
        self._note_classes(transport.sum(targets.long().bincount(minlength=classes)))
        return functional.one_hot(targets.long(), classes).double()

    def _suited_scores(self, targets: Tensor) -> Tensor:
        """Halfway between certainty and equal chances."""
        return (targets - 1 / self.outputs) * math.log(self.outputs + 1)

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return -(scores.log_softmax(1) * targets).sum(1)

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.softmax(1).sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        chances = scores.softmax(1)
        return lambda change: chances * (change - (chances * change).sum(1, keepdim=True))

    def flat_direction(self) -> Tensor:
        """Adding the same to every intercept changes no probability."""
        direction = super().flat_direction()
        if self.intercept and not self.penalize_intercept:
            direction.view(self.outputs, -1)[:, -1] = self.outputs**-0.5
        return direction
