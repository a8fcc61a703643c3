"""The linear problems, as the command line runs them."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from dlearn.data import Dataset
from dlearn.errors import InputError
from dlearn.experiment.results.coefficients import Coefficients, coefficients
from dlearn.experiment.results.terms import Terms, scaling
from dlearn.experiment.settings.config import Config
from dlearn.experiment.settings.targets import algorithm_class, algorithm_options, is_newton
from dlearn.experiment.trainers.interface import Metrics, in_batches, target_moments, test_metric
from dlearn.experiment.trainers.theorem import theorem_report
from dlearn.mixing import Traffic
from dlearn.problems import Huber, Logistic, Poisson, Ridge, Softmax
from dlearn.problems.linear import Problem
from dlearn.solver.advice import SlowRunNotice, advice, runaway
from dlearn.solver.monitor import next_record
from dlearn.solver.newton import Newton, check_no_steps
from dlearn.solver.run import ConvexRun
from dlearn.sparse import SparseRows
from dlearn.topology import Topology
from dlearn.transport import Transport

PROBLEMS: dict[str, type[Problem]] = {
    "ridge": Ridge,
    "huber": Huber,
    "logistic": Logistic,
    "softmax": Softmax,
    "poisson": Poisson,
}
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
MAX_SHIFT = 10


class ConvexTrainer:
    def __init__(
        self,
        config: Config,
        data: Dataset,
        topology: Topology,
        transport: Transport,
        device: torch.device,
    ) -> None:
        self._config, self._data, self._transport = config, data, transport
        name, settings = _problem_settings(config, data)
        self._shift = 0.0
        if name in ("ridge", "huber") and settings.get("intercept", True):
            mean, scale = target_moments(data, transport)
            self._shift = mean if abs(mean) > MAX_SHIFT * scale else 0.0
        if data.offsets is not None:
            settings["offsets"] = _by_agent(data.offsets, data.sizes)
        features = _by_agent(data.features, data.sizes)
        targets = _by_agent(data.targets - self._shift, data.sizes)
        self.problem = PROBLEMS[name](features, targets, **settings, process_group=transport)
        dtype = getattr(torch, config["dtype"] or "float64")
        default_tol = 1e-8 if dtype == torch.float64 else 1e-5
        self.tol = default_tol if config["tol"] is None else config["tol"]
        self.steps = 100_000 if config["steps"] is None else config["steps"]
        l1 = f", l1 = {self.problem.l1:g}" if self.problem.l1 else ""
        self.title = f"{name}, l2 = {self.problem.l2:g}{l1}, {self.problem.dimension:,} parameters"
        self._run = self._start(topology, device, dtype)
        self._slow_run = SlowRunNotice(self._run, self.tol)
        # For Newton, a test score at each step would double the exchanges.
        self._logs_test_score = isinstance(self._run, ConvexRun)
        self._averaged: tuple[int, Tensor] | None = None

    @property
    def step(self) -> int:
        return self._run.step

    @property
    def status(self) -> str | None:
        return self._run.status

    @property
    def method(self) -> str:
        return self._run.method

    @property
    def traffic(self) -> Traffic:
        return self._run.traffic

    @property
    def step_sizes(self) -> Tensor:
        return self._run.step_sizes

    def advance(self, until: int) -> None:
        self._run.advance(until)

    def next_record(self, step: int) -> int:
        """Of the steps that are measured anyway, about 24 per doubling."""
        if isinstance(self._run, Newton):
            return step + 1
        record = next_record(step)
        while record < step * 1.03:
            record = next_record(record)
        return record

    def measure(self) -> Metrics:
        metrics, score = self._run.measure(), {}
        self._slow_run.check()
        if self._logs_test_score:
            outputs = self._outputs(self._run.position.centre, on_test_rows=True)
            score = test_metric([outputs], self._data, self._transport)
            self._logs_test_score = bool(score)
        return {**metrics, **score}

    def save(self) -> tuple[dict[str, Any], dict[str, Any]]:
        rows, shared = self._run.save()
        return rows, {**shared, "offset": self._shift}

    def restore(self, rows: dict[str, Tensor], shared: dict[str, Any]) -> None:
        self._run.restore(rows, shared)

    def take_over(
        self, rows: dict[str, Tensor], shared: dict[str, Any], before: dict[str, Any]
    ) -> None:
        """Each model predicts as before in the new scaling. New features start at zero."""
        x, intercept = self.problem.zeros().cpu(), self.problem.intercept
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
                    old[..., -1] + moved + shared.get("offset", self._shift) - self._shift
                )
        self._run.start_from(x, shared)

    def export(self) -> tuple[nn.Module, dict[str, Any]]:
        """The standardisation is folded in, so the model takes features in the user's units."""
        (weight, bias), (mean, scale) = self._split(self._average()), scaling(self._data)
        outputs, inputs = weight.shape
        model = nn.Linear(inputs, outputs, dtype=torch.float64)
        model.load_state_dict({"weight": weight / scale, "bias": bias - weight / scale @ mean})
        shape = list(self._data.features.shape[1:])
        link = {"link": "log"} if isinstance(self.problem, Poisson) else {}
        return model, {"kind": "linear", "shape": shape, "outputs": outputs, **link}

    def outputs(self, on_test_rows: bool) -> Tensor:
        return self._outputs(self._average(), on_test_rows)

    def coefficients(self, status: str) -> Coefficients:
        return coefficients(
            self.problem,
            self._terms(),
            self._average(),
            self._shift,
            converged=status == "converged" or self.tol == 0,  # Its distance then decides.
            runaway=runaway(self._run, status),
            imputed=self._data.imputed > 0,
        )

    def findings(self, history: list[Metrics]) -> dict[str, Any]:
        if isinstance(self._run, Newton):
            return {"hessian": self._run.uses_hessian}
        theorem = theorem_report(self.problem, self._run, history, self.tol)
        return {"backoffs": self._run.backoffs, "theorem": theorem}

    def verdict(self, status: str) -> str | None:
        def name_terms(direction: Tensor) -> list[str]:
            return self._terms().names_moved_by(direction)

        return advice(self._run, status, self._config["lr"], self.tol, name_terms)

    def _start(
        self, topology: Topology, device: torch.device, dtype: torch.dtype
    ) -> ConvexRun | Newton:
        config, problem = self._config, self.problem
        residual = problem.rows * problem.dimension <= MAX_OPTIMUM_WORK
        if is_newton(config["algorithm"]):
            check_no_steps(config["lr"], config["lr_spread"], config["lr_redraw"])
            if dtype != torch.float64:
                raise InputError("Newton's sums need float64: leave dtype unset")
            problem = problem.to(device, dtype)
            return Newton(
                problem, topology, tol=self.tol, residual=residual, timeout=config["timeout"]
            )
        return ConvexRun(
            problem,
            topology,
            algorithm_class(config["algorithm"]),
            config["lr"],
            tol=self.tol,
            seed=config["seed"],
            lr_spread=config["lr_spread"],
            lr_redraw=config["lr_redraw"],
            residual=residual,
            device=device,
            dtype=dtype,
            timeout=config["timeout"],
            options=algorithm_options(config["algorithm"]),
        )

    def _average(self) -> Tensor:
        if isinstance(self._run, Newton):
            return self._run.position.centre
        if self._averaged is None or self._averaged[0] != self.step:
            self._averaged = self.step, self.problem.placement.average(self._run.answer())
        return self._averaged[1]

    def _terms(self) -> Terms:
        return Terms.of(self._data, self.problem.intercept, self.problem.outputs)

    def _outputs(self, w: Tensor, on_test_rows: bool) -> Tensor:
        data, (weight, bias) = self._data, self._split(w)
        rows = data.test_features if on_test_rows else data.features
        if isinstance(rows, SparseRows):
            scores = rows @ weight.T
        else:
            scores = in_batches(lambda part: part.flatten(1).double() @ weight.T, rows, len(bias))
        offsets = data.test_offsets if on_test_rows else data.offsets
        scores += bias if offsets is None else bias + offsets[:, None]
        return scores.exp_() if isinstance(self.problem, Poisson) else scores

    def _split(self, w: Tensor) -> tuple[Tensor, Tensor]:
        rows = w.cpu().double().view(self.problem.outputs, -1)
        inputs = rows.shape[1] - self.problem.intercept
        return rows[:, :inputs], rows[:, inputs:].sum(1) + self._shift


def _problem_settings(config: Config, data: Dataset) -> tuple[str, Config]:
    settings = dict(config["problem"])
    name = settings.pop("name")
    for key, default in NEURAL_ONLY.items():
        if config[key] != default:
            raise InputError(f"{key} is for neural problems, and problem={name} is convex")
    known = inspect.signature(PROBLEMS[name]).parameters.keys() - {"offsets"}
    if unknown := settings.keys() - known:
        raise InputError(f"problem={name} has no setting problem.{min(unknown)}")
    if name == "logistic" and data.classes and len(data.classes) > 2:
        raise InputError(
            f"problem=logistic needs two classes, and the target has {len(data.classes)}: "
            "use problem=softmax, or name the event with data.positive"
        )
    return name, settings


def _by_agent(rows: Tensor | SparseRows, sizes: list[int]) -> Any:
    """Stacked if the shares are equal, which spares a copy and a loop over the agents."""
    if isinstance(rows, SparseRows):
        return rows.split(sizes)
    rows = rows.flatten(1) if rows.ndim > 1 else rows
    return rows.unflatten(0, (len(sizes), -1)) if len(set(sizes)) == 1 else rows.split(sizes)
