"""What the training loop needs from a convex or a neural run."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from dlearn.data import Dataset
from dlearn.engine.engine import Engine
from dlearn.sparse import SparseRows, dense_batches
from dlearn.transport import Transport

Metrics = dict[str, Any]
TEST_BATCH = 1000


class Trainer(Protocol):
    """With several processes, every rank makes the same calls."""

    title: str
    step: int
    status: str | None  # "converged" or "diverged", and None while it can go on
    steps: int  # the limit
    engine: Engine

    @property
    def step_sizes(self) -> Tensor:
        """Those of the latest step, for every agent of the job."""

    def advance(self, until: int) -> None: ...

    def next_record(self, step: int) -> int:
        """The next step that is logged by default."""

    def measure(self) -> Metrics: ...

    def save(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors with a row per agent here, and the rest, which all ranks share."""

    def restore(self, rows: dict[str, Tensor], shared: dict[str, Any]) -> None: ...

    def take_over(
        self, rows: dict[str, Tensor], shared: dict[str, Any], before: dict[str, Any]
    ) -> None:
        """Go on from the models of a run on other data, whose features `before` describes."""

    def export(self) -> tuple[nn.Module, dict[str, Any]]:
        """The agents' average model, and its description for `model.json`."""

    def findings(self, history: list[Metrics]) -> dict[str, Any]:
        """More entries for the summary."""

    def verdict(self, status: str) -> str | None:
        """What went wrong and what to try, if anything did."""


def target_moments(data: Dataset, transport: Transport) -> tuple[float, float]:
    """The mean and standard deviation of the training targets, with 1 for a constant."""
    total, rows = transport.totals(data.targets.sum().item(), len(data.targets))
    [squares] = transport.totals((data.targets - total / rows).square().sum().item())
    return total / rows, (squares / rows) ** 0.5 or 1.0


@torch.no_grad()
def test_metric(
    predictors: list[Callable[[Any], Tensor]],
    data: Dataset,
    transport: Transport,
    linear: bool = False,  # noqa: PT028 (this is no pytest test)
) -> Metrics:
    """Accuracy or RMSE on the test rows, over all the predictors. Empty without test rows.

    Predictors get dense batches, but `linear` ones get `SparseRows` as they are.
    """
    features, total = data.test_features, 0.0
    whole = linear and isinstance(features, SparseRows) and len(features) > 0
    for predict in predictors:
        start = 0
        for batch in [features] if whole else dense_batches(features, TEST_BATCH):
            truth = data.test_targets[start : start + len(batch)]
            start += len(batch)
            outputs = predict(batch).cpu().reshape(len(truth), -1)
            if data.classes is None:
                total += (outputs[:, 0] - truth).square().sum().item()
            else:
                guesses = outputs[:, 0] > 0 if outputs.shape[1] == 1 else outputs.argmax(1)
                total += (guesses == truth).sum().item()
    total, count = transport.totals(total, len(predictors) * len(data.test_targets))
    if not count:
        return {}
    return (
        {"test_accuracy": total / count} if data.classes else {"test_rmse": (total / count) ** 0.5}
    )
