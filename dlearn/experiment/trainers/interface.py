"""What the training loop needs from a convex or a neural run."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from dlearn.data import Dataset
from dlearn.experiment.results.coefficients import Coefficients
from dlearn.mixing import Traffic
from dlearn.sparse import SparseRows, dense_batches
from dlearn.transport import Transport

Metrics = dict[str, Any]
BATCH_ROWS = 1000


class Trainer(Protocol):
    """With several processes, every rank makes the same calls."""

    title: str
    steps: int  # the limit

    @property
    def step(self) -> int: ...

    @property
    def status(self) -> str | None:
        """Why it has ended, and None while it can go on."""

    @property
    def method(self) -> str:
        """The algorithm's name."""

    @property
    def traffic(self) -> Traffic: ...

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

    def outputs(self, on_test_rows: bool) -> Tensor:
        """That model's predictions or class scores, for this rank's test or training rows."""

    def coefficients(self, status: str) -> Coefficients | None:
        """None unless the model is linear."""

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
def in_batches(
    predict: Callable[[Tensor], Tensor], features: Tensor | SparseRows, outputs: int
) -> Tensor:
    """[rows, outputs] in float64, from a function of dense rows."""
    parts = [predict(batch).cpu() for batch in dense_batches(features, BATCH_ROWS)]
    return torch.cat(parts or [torch.empty(0)]).double().reshape(len(features), outputs)


def row_scores(outputs: Tensor, truth: Tensor, data: Dataset) -> Tensor:
    """1 for each right class, or else each squared error."""
    if data.classes is None:
        return (outputs[:, 0] - truth).square()
    guesses = outputs[:, 0] > 0 if outputs.shape[1] == 1 else outputs.argmax(1)
    return (guesses == truth).double()


def score_name(data: Dataset) -> str:
    return "accuracy" if data.classes else "rmse"


def score_of(total: float, rows: float, data: Dataset) -> float | None:
    """From the sum of some `row_scores`."""
    return (total / rows) ** (1 if data.classes else 0.5) if rows else None


def test_metric(outputs: Iterable[Tensor], data: Dataset, transport: Transport) -> Metrics:
    """Accuracy or RMSE, over each model's outputs for the test rows. Empty without test rows."""
    sums = [row_scores(one, data.test_targets, data).sum().item() for one in outputs]
    total, rows = transport.totals(sum(sums), len(sums) * len(data.test_targets))
    return {f"test_{score_name(data)}": score_of(total, rows, data)} if rows else {}
