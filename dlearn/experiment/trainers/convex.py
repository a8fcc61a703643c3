"""The linear problems, as the command line runs them."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.data import Dataset
from dlearn.errors import InputError
from dlearn.experiment.settings.config import Config
from dlearn.experiment.settings.targets import algorithm_class, algorithm_options
from dlearn.experiment.trainers.interface import Metrics, target_moments, test_metric
from dlearn.experiment.trainers.theorem import theorem_report
from dlearn.problems import Huber, Logistic, Ridge, Softmax
from dlearn.solver.advice import SlowRunNotice, advice
from dlearn.solver.monitor import next_record
from dlearn.solver.run import ConvexRun
from dlearn.sparse import SparseRows
from dlearn.topology import Topology
from dlearn.transport import Transport

PROBLEMS = {"ridge": Ridge, "huber": Huber, "logistic": Logistic, "softmax": Softmax}
NEURAL_ONLY = {
    "batch_size": 32,
    "momentum": 0,
    "schedule": "constant",
    "schedule_steps": None,
    "optimizer": "sgd",
    "max_grad_norm": None,
}
# Rows × parameters. Beyond it, finding the pooled optimum would delay the run by minutes.
MAX_OPTIMUM_WORK = 2e8
# A target this many deviations from zero, such as a date, is centred. Its intercept would swamp a
# relative tolerance, and the run would stop before it had learnt the weights.
MAX_OFFSET = 10


class ConvexTrainer(ConvexRun):
    def __init__(
        self,
        config: Config,
        data: Dataset,
        topology: Topology,
        transport: Transport,
        device: torch.device,
    ) -> None:
        settings = dict(config["problem"])
        name = settings.pop("name")
        for key, default in NEURAL_ONLY.items():
            if config[key] != default:
                raise InputError(f"{key} is for neural problems, and problem={name} is convex")
        unknown = settings.keys() - inspect.signature(PROBLEMS[name]).parameters.keys()
        if unknown:
            raise InputError(f"problem={name} has no setting problem.{min(unknown)}")
        if name == "logistic" and data.classes and len(data.classes) > 2:
            raise InputError(
                f"problem=logistic needs two classes, and the target has {len(data.classes)}: "
                "use problem=softmax"
            )
        self._offset = 0.0
        if data.classes is None and settings.get("intercept", True):
            mean, scale = target_moments(data, transport)
            self._offset = mean if abs(mean) > MAX_OFFSET * scale else 0.0
        features = _by_agent(data.features, data.sizes)
        targets = _by_agent(data.targets - self._offset, data.sizes)
        self.problem = PROBLEMS[name](features, targets, **settings, process_group=transport)
        dtype = getattr(torch, config["dtype"] or "float64")
        default_tol = 1e-8 if dtype == torch.float64 else 1e-5
        self.tol = default_tol if config["tol"] is None else config["tol"]
        self.steps = 100_000 if config["steps"] is None else config["steps"]
        l1 = f", l1 = {self.problem.l1:g}" if self.problem.l1 else ""
        self.title = f"{name}, l2 = {self.problem.l2:g}{l1}, {self.problem.dimension:,} parameters"
        self._config, self._data, self._transport = config, data, transport
        work = sum(transport.gather(len(data.targets))) * self.problem.dimension
        super().__init__(
            self.problem,
            topology,
            algorithm_class(config["algorithm"]),
            config["lr"],
            tol=self.tol,
            seed=config["seed"],
            lr_spread=config["lr_spread"],
            lr_redraw=config["lr_redraw"],
            residual=work <= MAX_OPTIMUM_WORK,
            device=device,
            dtype=dtype,
            timeout=config["timeout"],
            options=algorithm_options(config["algorithm"]),
        )
        self._slow_run = SlowRunNotice(self, self.tol)

    def next_record(self, step: int) -> int:
        """Of the steps that are measured anyway, about 24 per doubling."""
        record = next_record(step)
        while record < step * 1.03:
            record = next_record(record)
        return record

    def measure(self) -> Metrics:
        metrics = super().measure()
        self._slow_run.check()
        weight, bias = self._split(self.position.centre)

        def predict(rows: Tensor | SparseRows) -> Tensor:
            if isinstance(rows, SparseRows):
                return rows @ weight.T + bias
            return torch.addmm(bias, rows.flatten(1).double(), weight.T)

        return {**metrics, **test_metric([predict], self._data, self._transport, linear=True)}

    def save(self) -> tuple[dict[str, Any], dict[str, Any]]:
        rows, shared = super().save()
        return rows, {**shared, "offset": self._offset}

    def take_over(
        self, rows: dict[str, Tensor], shared: dict[str, Any], before: dict[str, Any]
    ) -> None:
        """Each model predicts as before in the new scaling. New features start at zero."""
        x, intercept = self.objective.zeros().cpu().double(), self.problem.intercept
        if before["classes"] == self._data.classes:  # Other classes make it another model.
            fitted, width = self._data.preprocessing, len(before["mean"])
            old = rows["x"].double().view(len(x), -1, width + intercept)
            new = x.view(len(x), old.shape[1], -1)
            position = {name: column for column, name in enumerate(before["features"])}
            names = self._data.feature_names or []
            kept = [column for column, name in enumerate(names) if name in position]
            sources = [position[names[column]] for column in kept]
            weights = (old[..., :width] / before["scale"])[..., sources]
            new[..., kept] = weights * fitted.scale[kept]
            if intercept:
                moved = weights @ (fitted.mean[kept] - before["mean"][sources])
                new[..., -1] = (
                    old[..., -1] + moved + shared.get("offset", self._offset) - self._offset
                )
        self.start_from(x, shared)

    def export(self) -> tuple[nn.Module, dict[str, Any]]:
        """The standardisation is folded in, so the model takes features in the user's units."""
        weight, bias = self._split(self.problem.placement.average(self.answer()))
        outputs, inputs = weight.shape
        fitted = self._data.preprocessing
        mean, scale = (  # For images they are per channel.
            part.repeat_interleave(inputs // len(part)) for part in (fitted.mean, fitted.scale)
        )
        model = nn.Linear(inputs, outputs, dtype=torch.float64)
        model.load_state_dict({"weight": weight / scale, "bias": bias - weight / scale @ mean})
        shape = list(self._data.features.shape[1:])
        return model, {"kind": "linear", "shape": shape, "outputs": outputs}

    def findings(self, history: list[Metrics]) -> dict[str, Any]:
        theorem = theorem_report(self.problem, self, history, self.tol)
        return {"backoffs": self.backoffs, "theorem": theorem}

    def verdict(self, status: str) -> str | None:
        return advice(self, status, self._config["lr"], self.tol)

    def _split(self, w: Tensor) -> tuple[Tensor, Tensor]:
        inputs = math.prod(self._data.features.shape[1:])
        rows = w.cpu().double().view(-1, inputs + self.problem.intercept)
        return rows[:, :inputs], rows[:, inputs:].sum(1) + self._offset


def _by_agent(rows: Tensor | SparseRows, sizes: list[int]) -> Any:
    """Stacked if the shares are equal, which spares a copy and a loop over the agents."""
    if isinstance(rows, SparseRows):
        return rows.split(sizes)
    rows = rows.flatten(1) if rows.ndim > 1 else rows
    return rows.unflatten(0, (len(sizes), -1)) if len(set(sizes)) == 1 else rows.split(sizes)
