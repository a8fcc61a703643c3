"""Classification losses. They penalise the intercept too, which makes them strongly convex."""

from torch import Tensor
from torch.nn import functional

from dlearn.errors import InputError
from dlearn.problems.linear import Operator, Problem

MAX_CLASSES = 10_000


class Logistic(Problem):
    """Log-loss for two classes, labelled 0 and 1 or −1 and +1."""

    _penalises_intercept = True
    _loss_curvature = (0.0, 0.25)

    def _encode(self, targets: Tensor) -> Tensor:
        seen = self.placement.ranks.gather(targets.unique()[:5].tolist())
        labels = {label for own in seen for label in own}
        if not (labels <= {0, 1} or labels <= {-1, 1}):
            raise InputError(
                f"Logistic needs two classes, labelled 0/1 or -1/+1, but the targets include "
                f"{sorted(labels)}. Use Softmax for more classes, and Ridge for a quantity."
            )
        return (targets > 0).double()[:, None]

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, targets, reduction="none")[:, 0]

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.sigmoid_().sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return (scores.sigmoid() * (-scores).sigmoid()).mul


class Softmax(Problem):
    """Cross-entropy for the classes 0, 1, 2, ...

    An agent's parameters are a [classes, features + intercept] matrix, row after row.
    """

    _penalises_intercept = True
    _loss_curvature = (0.0, 0.5)

    def _encode(self, targets: Tensor) -> Tensor:
        with self.placement.ranks.together():
            wrong = targets[(targets != targets.round()) | (targets < 0) | (targets >= MAX_CLASSES)]
            if len(wrong):
                raise InputError(
                    f"Softmax needs class numbers from 0 to {MAX_CLASSES - 1} as targets, "
                    f"got {wrong[0]:g}. Use Ridge for a quantity."
                )
        classes = max(int(self.placement.ranks.max(targets.max())) + 1, 2)
        return functional.one_hot(targets.long(), classes).double()

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return -(scores.log_softmax(1) * targets).sum(1)

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.softmax(1).sub_(targets)

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        chances = scores.softmax(1)
        return lambda change: chances * (change - (chances * change).sum(1, keepdim=True))
