"""From settings to data, graph and trainer. Whatever is wrong with the input shows here."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import torch

from dlearn.data import Dataset, load
from dlearn.data.dataset import Task
from dlearn.errors import InputError
from dlearn.experiment.settings.config import CHANGEABLE, Config, without
from dlearn.experiment.settings.topologies import TopologyPlan
from dlearn.experiment.trainers.convex import PROBLEMS, ConvexTrainer
from dlearn.experiment.trainers.interface import Trainer
from dlearn.experiment.trainers.neural import NeuralTrainer
from dlearn.topology import Topology
from dlearn.transport import Transport

TASKS: dict[str, Task] = {
    "ridge": "regression",
    "huber": "regression",
    "poisson": "regression",
    "logistic": "classification",
    "softmax": "classification",
}


@dataclass
class Setup:
    config: Config
    transport: Transport
    data: Dataset
    topology: Topology
    trainer: Trainer
    training_rows: int  # of all ranks
    test_rows: int
    notices: list[str]  # what this rank said of the data

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with the run that resumes from it."""
        return {
            **without(self.config, CHANGEABLE),
            "data fingerprint": self.data.fingerprint,
            "graph fingerprint": self.topology.network.fingerprint,
        }

    def with_settings(self, config: Config, device: torch.device) -> "Setup":
        """A new trainer on the same data and graph."""
        trainer = _trainer(config, self.data, self.topology, self.transport, device)
        return replace(self, config=config, trainer=trainer)


def set_up(
    config: Config, transport: Transport, device: torch.device, graph: nx.Graph | None = None
) -> Setup:
    """A `graph` takes the place of the one that the settings name."""
    name = config["problem"]["name"]
    if name not in (*PROBLEMS, "auto", "mlp", "cnn", "custom"):
        raise InputError(f"there is no problem named {name!r}: see --help")
    if config["data"].get("offset") is not None:
        if name not in ("auto", "poisson") or "_target_" in config["problem"]:
            raise InputError(f"data.offset is for problem=poisson, and not for problem={name}")
        name = "poisson"
    with transport.together():
        plan = TopologyPlan(config["topology"], graph)
    with _kept_notices() as notices:
        data = load(
            config["data"],
            config["partition"],
            agents=config["agents"],
            task=TASKS.get(name),
            seed=config["seed"],
            transport=transport,
            nodes=plan.nodes,
            guarded=config["guarded"],
        )
    built: list[Topology] = []

    def build_and_count() -> list[int]:
        built.append(plan.build(data.agents))
        return [len(data.targets), len(data.test_targets)]

    training_rows, test_rows = map(sum, zip(*transport.share(build_and_count), strict=True))
    trainer = _trainer(config, data, built[0], transport, device)
    return Setup(config, transport, data, built[0], trainer, training_rows, test_rows, notices)


def _trainer(
    config: Config, data: Dataset, topology: Topology, transport: Transport, device: torch.device
) -> Trainer:
    problem = config["problem"]
    if problem["name"] == "auto":
        problem = _suited(problem, data)
    build = ConvexTrainer if problem["name"] in PROBLEMS else NeuralTrainer
    return build({**config, "problem": problem}, data, topology, transport, device)


def _suited(settings: Config, data: Dataset) -> Config:
    choice: Config
    if "_target_" in settings:
        choice = {"name": "custom", "l2": 0.0}
    elif data.feature_names is None:
        choice = {"name": "mlp", "l2": 0.0, "hidden": [64]}
    elif data.classes is None:
        choice = {"name": "ridge" if data.offsets is None else "poisson"}
    else:
        choice = {"name": "logistic" if len(data.classes) <= 2 else "softmax"}
    given = {key: value for key, value in settings.items() if value is not None}
    return {**choice, **given, "name": choice["name"]}


@contextmanager
def _kept_notices() -> Iterator[list[str]]:
    notices: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notices.append(record.getMessage())

    logger, keeper = logging.getLogger("dlearn.data"), Keeper(logging.WARNING)
    logger.addHandler(keeper)
    try:
        yield notices
    finally:
        logger.removeHandler(keeper)
