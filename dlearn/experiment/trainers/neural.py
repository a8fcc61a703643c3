"""Neural networks, trained on minibatches."""

import logging
import math
import random
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dlearn.data import Dataset
from dlearn.engine import stored_state
from dlearn.engine.rounds import RoundEngine
from dlearn.errors import InputError, check_number
from dlearn.experiment.folder.models import build_network
from dlearn.experiment.settings.config import Config
from dlearn.experiment.settings.targets import algorithm_class, algorithm_options
from dlearn.experiment.trainers.batches import Batches
from dlearn.experiment.trainers.interface import Metrics, in_batches, target_moments, test_metric
from dlearn.files.output import listing
from dlearn.mixing import Traffic
from dlearn.modules import named_tensors
from dlearn.optim import ATCDIGing, DecentralizedOptimizer
from dlearn.optim.local_diging import LocalDIGing
from dlearn.sparse import SparseRows, dense_rows
from dlearn.stack import AgentStack
from dlearn.stepsize.given import Spread, read_steps
from dlearn.topology import Topology
from dlearn.transport import Transport

log = logging.getLogger(__name__)

SCHEDULES = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}
ADAMW_STEP = 0.01
# Targets are classes or standardised, so a sane loss is near 1.
DIVERGED_LOSS = 1e6
LOSS_SAMPLE, LOSS_SAMPLE_VALUES = 2000, 2**25  # rows, and the entries in them

Saved = tuple[dict[str, Tensor], dict[str, Any]]


class NeuralTrainer:
    """All agents start from the same weights. Everything random follows from seed and step."""

    def __init__(
        self,
        config: Config,
        data: Dataset,
        topology: Topology,
        transport: Transport,
        device: torch.device,
    ) -> None:
        if config["problem"]["name"] != "custom":
            linear_only = config["problem"].keys() & {"l1", "penalize_intercept"}
            if linear_only:
                raise InputError(f"problem.{min(linear_only)} is for linear problems, not networks")
        self._config, self._data, self._transport, self._device = config, data, transport, device
        self._dtype = getattr(torch, config["dtype"] or "float32")
        self.step, self.steps = 0, 2000 if config["steps"] is None else config["steps"]
        self.status: str | None = None
        self._fault = ""
        self._horizon = config["schedule_steps"] or max(self.steps, 1)
        self._spread = Spread(config["lr_spread"], config["lr_redraw"], config["seed"])

        rows = sum(transport.gather(len(data.targets)))
        # With these shares the agents' mean objective is the pooled one, as in the convex problems.
        self._shares = (
            torch.tensor(data.sizes, dtype=self._dtype, device=device) * data.agents / rows
        )
        self._mean, self._scale = (0.0, 1.0) if data.classes else target_moments(data, transport)
        self._batches = Batches(data.sizes, data.held, config["batch_size"], config["seed"])

        self._shape, self._outputs = list(data.features.shape[1:]), len(data.classes or [0])
        with transport.together():
            self._seed_all(0)
            model = build_network(config["problem"], self._shape, self._outputs)
            self._check_fit(model.to(device, self._dtype))
        self._stack = AgentStack(model, len(data.held))
        size = sum(parameter.numel() for parameter in model.parameters())
        name = config["problem"].get("_target_", config["problem"]["name"])
        self.title = f"{name}, {size:,} parameters, batches of {config['batch_size']}"

        algorithm, lr = algorithm_class(config["algorithm"]), config["lr"]
        if lr == "theorem":
            raise InputError("lr=theorem is for convex problems: use lr=auto or a number")
        if lr == "auto":
            lr = default_step(algorithm, topology, config["momentum"], config["optimizer"])
        self._base_steps = read_steps(lr, topology.n)
        self.optimizer = algorithm(
            self._stack,
            topology,
            self._step_sizes(),
            weight_decay=check_number("problem.l2", config["problem"]["l2"]),
            process_group=transport.handle,
            timeout=config["timeout"],
            **_local_step(config),
            **algorithm_options(config["algorithm"]),
        )
        self.engine = self.optimizer.prepared_engine()
        if isinstance(self.engine, RoundEngine):
            self.engine.keep_in_lockstep()
        self._before_last_exchange: Saved | None = None

    @property
    def method(self) -> str:
        return type(self.engine.algorithm).__name__

    @property
    def traffic(self) -> Traffic:
        return self.engine.traffic

    @property
    def step_sizes(self) -> Tensor:
        return torch.tensor(self.optimizer.step_sizes, dtype=torch.float64)

    def advance(self, until: int) -> None:
        fault = ""
        while self.step < until and not (fault and self._transport.size == 1):
            try:
                self._train_step()
            except FloatingPointError as error:
                fault = fault or str(error).partition(";")[0]
                # Other ranks wait for our messages, until all of us can stop together.
                self.optimizer.zero_grad()
                self.optimizer.step()
            self.step += 1
        self.optimizer.prepared_engine()  # An exchange may still have the transport.
        if faults := list(filter(None, self._transport.gather(fault))):
            self.status, self._fault = "diverged", faults[0]
        elif self.step == self.steps:
            self._end_last_round()

    def next_record(self, step: int) -> int:
        return next((early for early in (25, 50, 100) if step < early), (step // 200 + 1) * 200)

    @torch.no_grad()
    def measure(self) -> Metrics:
        model, data = self._average(), self._data
        most = min(LOSS_SAMPLE, LOSS_SAMPLE_VALUES // math.prod(self._shape) + 1)
        sample = slice(None, None, math.ceil(len(data.targets) / most))
        losses = self._losses(
            model(self._inputs(dense_rows(data.features, sample))), data.targets[sample]
        )
        held = len(data.targets)
        total, rows = self._transport.totals(losses.mean().item() * held, held)
        if self.status is None and not total / rows < DIVERGED_LOSS:
            self.status = "diverged"
            self._fault = f"the average model has a loss of {total / rows:.3g} at step {self.step}"
        return {
            "step": self.step,
            "gossip_rounds": self.engine.traffic.rounds,
            "bytes_sent": self.engine.traffic.bytes_sent,
            "residual": None,
            "loss": total / rows,
            "consensus_error": self.optimizer.consensus_error(),
            **self._test([model]),
        }

    def save(self) -> Saved:
        if self._before_last_exchange:
            return self._before_last_exchange
        rows, optimizer = stored_state.detach_rows(self.optimizer.state_dict())
        rows.update({f"model/{k}": v.detach() for k, v in named_tensors(self._stack).items()})
        return rows, {"step": self.step, "optimizer": optimizer, "horizon": self._horizon}

    def restore(self, rows: dict[str, Tensor], shared: dict[str, Any]) -> None:
        state = {name: entry for name, entry in rows.items() if not name.startswith("model/")}
        saved = stored_state.attach_rows(state, shared["optimizer"], self._data.held)
        self.optimizer.load_state_dict(saved)
        self._load_models(rows, shared)
        if self.step == self.steps:
            self._end_last_round()

    @torch.no_grad()
    def _load_models(self, rows: dict[str, Tensor], shared: dict[str, Any]) -> None:
        for name, tensor in named_tensors(self._stack).items():
            if f"model/{name}" not in rows:
                raise InputError(f"the model has changed since the checkpoint: {name} is new")
            tensor.copy_(rows[f"model/{name}"])
        self.step = shared["step"]
        if self._config["schedule"] != "constant" and shared["horizon"] != self._horizon:
            log.warning(
                "The schedule was to reach 0 at step %d, and now does at step %d.",
                shared["horizon"],
                self._horizon,
            )

    def take_over(
        self, rows: dict[str, Tensor], shared: dict[str, Any], before: dict[str, Any]
    ) -> None:
        for kind, now in (("features", self._data.feature_names), ("classes", self._data.classes)):
            if before[kind] != now:
                odd = listing(sorted(set(before[kind] or ()) ^ set(now or ())))
                raise InputError(
                    f"the stored network cannot take other {kind}, and these differ: {odd}. "
                    "Start a new run."
                )
        self._load_models(rows, shared)
        self.engine.count_on_from(shared["optimizer"])

    def export(self) -> tuple[nn.Module, dict[str, Any]]:
        self._end_last_round()  # of a run that was interrupted
        return self._average(), {
            "kind": "network",
            "shape": self._shape,
            "outputs": self._outputs,
            "problem": self._config["problem"],
            "dtype": str(self._dtype).removeprefix("torch."),
            "target_mean": self._mean,
            "target_scale": self._scale,
        }

    def outputs(self, on_test_rows: bool) -> Tensor:
        data = self._data
        return self._predict(self._average(), data.test_features if on_test_rows else data.features)

    def coefficients(self, status: str) -> None:
        return None

    def findings(self, history: list[Metrics]) -> dict[str, Any]:
        agents = [self._stack.agent(index).eval() for index in range(self._stack.n)]
        return {f"agents_{name}": value for name, value in self._test(agents).items()}

    def verdict(self, status: str) -> str | None:
        if status != "diverged":
            return None
        smaller = self._base_steps.max() / 5
        return f"The run diverged: {self._fault}. Use a smaller lr, such as lr={smaller:.1g}."

    def _end_last_round(self) -> None:
        """The checkpoint leaves this exchange out, as a longer run would not have made it."""
        if isinstance(self.optimizer, LocalDIGing) and not self._before_last_exchange:
            rows, shared = self.save()
            self._before_last_exchange = stored_state.copied(rows), shared
            self.optimizer.exchange(last=True)

    def _train_step(self) -> None:
        self.optimizer.step_sizes = self._step_sizes()
        self._seed_all(1, self.step, self._data.held.start)
        try:
            rows = self._batches.rows(self.step)
            outputs = self._stack(self._inputs(dense_rows(self._data.features, rows)))
        except (RuntimeError, ValueError, MemoryError) as error:
            size = self._config["batch_size"]
            raise InputError(f"the model failed on a batch of {size} rows: {error}") from error
        losses = self._losses(outputs.flatten(0, 1), self._data.targets[rows.flatten()])
        losses = losses.view(rows.shape).mean(1)
        if not (worst := losses.max().item()) < DIVERGED_LOSS:
            agent = self._data.held[int(losses.argmax())]
            raise FloatingPointError(f"agent {agent} has a loss of {worst:.3g} at step {self.step}")
        self.optimizer.zero_grad()
        (losses * self._shares).sum().backward()
        self.optimizer.step()

    def _step_sizes(self) -> Tensor:
        config = self._config
        steps = self._base_steps * SCHEDULES[config["schedule"]](min(self.step / self._horizon, 1))
        return self._spread.apply(steps, self.step)

    def _losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self._data.classes:
            return functional.cross_entropy(outputs, targets.to(self._device), reduction="none")
        return (outputs.flatten() - ((targets - self._mean) / self._scale).to(outputs)).square() / 2

    def _inputs(self, features: Tensor) -> Tensor:
        return features.to(self._device, self._dtype)

    def _average(self) -> nn.Module:
        return self.optimizer.average_model(self._stack).eval()

    def _test(self, models: list[nn.Module]) -> Metrics:
        outputs = (self._predict(model, self._data.test_features) for model in models)
        return test_metric(outputs, self._data, self._transport)

    def _predict(self, model: nn.Module, features: Tensor | SparseRows) -> Tensor:
        def predict(rows: Tensor) -> Tensor:
            return model(self._inputs(rows)) * self._scale + self._mean

        return in_batches(predict, features, self._outputs)

    def _seed_all(self, *stream: int) -> None:
        seed = int(np.random.SeedSequence([self._config["seed"], *stream]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self._device.type != "cpu":
            torch.manual_seed(seed)  # slower, and seeds every device
        np.random.seed(seed)
        random.seed(seed)

    @torch.no_grad()
    def _check_fit(self, model: nn.Module) -> None:
        batch = self._inputs(dense_rows(self._data.features, torch.tensor([0, 0])))
        try:
            shape = tuple(model.eval()(batch).shape)
        except (RuntimeError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"the model cannot take rows of shape {self._shape}: {error}"
            ) from None
        if shape != (2, self._outputs) and (shape, self._outputs) != ((2,), 1):
            raise InputError(
                f"the model must give {self._outputs} outputs per row, but gives shape {shape[1:]}"
            )
        model.train()


def _local_step(config: Config) -> dict[str, Any]:
    """The options that are set, since a user's own algorithm need not know the others."""
    options: dict[str, Any] = {"momentum": config["momentum"]}
    if config["optimizer"] == "adamw":
        if config["momentum"]:
            raise InputError("momentum is for optimizer=sgd: AdamW has its own")
        options = {"optimizer_class": torch.optim.AdamW}
    if config["max_grad_norm"] is not None:
        options["max_grad_norm"] = config["max_grad_norm"]
    return options


def default_step(
    algorithm: type[DecentralizedOptimizer], topology: Topology, momentum: float, optimizer: str
) -> float:
    """A rule of thumb for standardised inputs: smaller where agents are slow to agree."""
    # LocalDIGing gossips until they do, on any graph.
    reach = 0.5 if issubclass(algorithm, LocalDIGing) else min(math.sqrt(1 - topology.delta), 0.5)
    if optimizer == "adamw":
        return ADAMW_STEP * reach * algorithm.neural_step / ATCDIGing.neural_step
    return algorithm.neural_step * reach * (1 - momentum)
