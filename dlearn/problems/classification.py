"""Classification losses."""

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
        shifts = -self.l2 * w.view(self._outputs, -1)[:, -1].cpu()
        if self._outputs == 1:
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

    def _count_classes(self, labels: Tensor, classes: int) -> None:
        counts = self.placement.transport.sum(labels.bincount(minlength=classes)).cpu().double()
        self._shares = counts / counts.sum()
        if self.intercept and not self.penalize_intercept and counts.min() == 0:
            raise InputError(
                f"class {counts.argmin()} has no training rows, so an intercept without a penalty "
                "would run off to infinity: number the classes without gaps, or penalize_intercept"
            )


class Logistic(Classifier):
    """Log-loss for two classes, labelled 0 and 1 or −1 and +1."""

    _steepest_loss = 0.25

    def _encode(self, targets: Tensor) -> Tensor:
        seen = self.placement.transport.gather(targets.unique()[:5].tolist())
        labels = {label for own in seen for label in own}
        if not (labels <= {0, 1} or labels <= {-1, 1}):
            raise InputError(
                f"Logistic needs two classes, labelled 0/1 or -1/+1, but the targets include "
                f"{sorted(labels)}. Use Softmax for more classes, and Ridge for a quantity."
            )
        self._count_classes((targets > 0).long(), 2)
        return (targets > 0).double()[:, None]

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none")[:, 0]

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sigmoid_().sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return (scores.sigmoid() * (-scores).sigmoid()).mul


class Softmax(Classifier):
    """Cross-entropy for the classes 0, 1, 2, ...

    An agent's parameters are a [classes, features + intercept] matrix, row after row.
    """

    _steepest_loss = 0.5

    def _encode(self, targets: Tensor) -> Tensor:
        with self.placement.transport.together():
            wrong = targets[(targets != targets.round()) | (targets < 0) | (targets >= MAX_CLASSES)]
            if len(wrong):
                raise InputError(
                    f"Softmax needs class numbers from 0 to {MAX_CLASSES - 1} as targets, "
                    f"got {wrong[0]:g}. Use Ridge for a quantity."
                )
        classes = max(int(self.placement.transport.max(targets.max())) + 1, 2)
        self._count_classes(targets.long(), classes)
        return functional.one_hot(targets.long(), classes).double()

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
            direction.view(self._outputs, -1)[:, -1] = self._outputs**-0.5
        return direction
