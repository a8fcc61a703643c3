"""The accuracy and the bytes of LocalDIGing, DiLoCo, FedAvg and gradient accumulation.

python benchmarks/local_steps.py FOLDER_WITH_FASHION_MNIST [skewed] [iid] [transformer]

Ten agents train with a step that falls linearly to 0. At seed 0 each method searches steps that are
a factor of 2 apart, then its three outer momenta, and then the steps again. Two more seeds follow.
"""

import statistics
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from adamw import TinyViT
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from rivals import Accumulation, DiLoCo, fill
from torch import Tensor, nn

from dlearn import AgentStack, LocalDIGing, Topology
from dlearn.data import Dataset
from dlearn.experiment.job.assembly import set_up
from dlearn.experiment.settings.config import CONF
from dlearn.experiment.trainers.batches import Batches
from dlearn.transport import Alone

AGENTS = 10


class Case(NamedTuple):
    model: Callable[[], nn.Module]
    partition: str
    count: int
    steps: int
    batch: int


class Method(NamedTuple):
    build: Callable[..., Any]  # (stack, count, lr, outer) -> optimizer
    first_lr: float
    outers: tuple[Any, ...] = (None,)


def mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def mean(stacked: list[Tensor]) -> list[Tensor]:
    return [rows.mean(0, keepdim=True) for rows in stacked]


def adamw(stack: AgentStack, lr: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(stack.parameters(), lr, fused=True)


def ours(stack: AgentStack, count: int, lr: float, outer: float, bits: int = 0, **more: Any) -> Any:
    ring = Topology.ring(AGENTS).compressed(bits) if bits else Topology.ring(AGENTS)
    options = {"local_steps": count, "outer_momentum": outer, **more}
    return LocalDIGing(stack, ring, lr, optimizer_class=torch.optim.AdamW, **options)


def diloco(stack: AgentStack, count: int, lr: float, outer: tuple[float, float] | None) -> DiLoCo:
    return DiLoCo(adamw(stack, lr), mean, count, outer or (1, 0))


def fedavg_with_sgd(stack: AgentStack, count: int, lr: float, _: None) -> DiLoCo:
    return DiLoCo(torch.optim.SGD(stack.parameters(), lr), mean, count, (1, 0))


def accumulation(stack: AgentStack, count: int, lr: float, _: None, every: int = 0) -> Accumulation:
    return Accumulation(adamw(stack, lr), mean, every or count)


CASES = {
    "skewed": Case(mlp, "sorted", 32, 1536, 32),
    "iid": Case(mlp, "iid", 32, 1536, 32),
    "transformer": Case(TinyViT, "sorted", 16, 1024, 8),
}
METHODS = {
    "LocalDIGing": Method(ours, 0.002, (0.7, 0.5, 0.85)),
    "DiLoCo": Method(diloco, 0.001, ((0.7, 0.9), (1, 0.7), (1, 0.5))),
    "FedAvg, AdamW": Method(diloco, 0.002),
    "FedAvg, SGD": Method(fedavg_with_sgd, 0.064),
    "accumulation": Method(accumulation, 0.016),
}
# These take the step and the momentum that are best for LocalDIGing.
VARIANTS = {"4 bits": {"bits": 4}, "no tracking": {"tracking": False}, "overlap=4": {"overlap": 4}}


@cache
def fashion(folder: str, partition: str, agents: int = AGENTS) -> Dataset:
    settings = [f"data.root={folder}", f"partition={partition}", f"agents={agents}"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", ["experiment=fashion", *settings])
    return set_up(OmegaConf.to_container(config, resolve=True), Alone(), torch.device("cpu")).data


@torch.no_grad()
def accuracy(model: nn.Module, data: Dataset) -> float:
    guesses = torch.cat([model(rows.float()).argmax(1) for rows in data.test_features.split(500)])
    return 100 * (guesses == data.test_targets).double().mean().item()


@cache
def run(
    case: Case, build: Callable[..., Any], lr: float, outer: Any, seed: int
) -> tuple[float, float]:
    """The agents' mean test accuracy, and the MB that each has sent."""
    data = fashion(sys.argv[1], case.partition)
    torch.manual_seed(seed)
    model = case.model()
    stack = AgentStack(model, AGENTS)
    optimizer = build(stack, case.count, lr, outer)
    batches = Batches(data.sizes, data.held, case.batch, seed)
    for step in range(case.steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / case.steps)
        rows = batches.rows(step)
        outputs = stack(data.features[rows].float()).flatten(0, 1)
        loss = AGENTS * nn.functional.cross_entropy(outputs, data.targets[rows].flatten())
        if not loss < 1e6:
            return 0.0, 0.0
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    if isinstance(optimizer, LocalDIGing):
        optimizer.exchange(last=True)
        sent = optimizer.prepared_engine().traffic.bytes_sent / AGENTS
        score = statistics.fmean(accuracy(stack.agent(agent), data) for agent in range(AGENTS))
    else:  # An all-reduce round a ring sends the model 2 (n − 1) / n times.
        size = sum(own.nbytes for own in model.parameters())
        sent = case.steps // optimizer.count * size * 2 * (AGENTS - 1) / AGENTS
        score = accuracy(stack.agent(0), data)
        fill(stack.parameters(), optimizer.average)  # It may do better without its momentum's lead.
        score = max(score, accuracy(stack.agent(0), data))
    print(f"  lr {lr:g}, outer {outer}, seed {seed}: {score:.1f}", file=sys.stderr, flush=True)
    return score, sent / 1e6


def climb(score: Callable[[float], Any], lr: float) -> float:
    """From `lr`, the step that scores higher than its half and its double."""
    best = max((lr, lr / 2, lr * 2), key=score)
    return lr if best == lr else climb(score, best)


def tuned(
    score: Callable[[float, Any], Any], lr: float, outers: tuple[Any, ...]
) -> tuple[float, Any]:
    """The step and the outer momentum with the highest score."""
    lr = climb(lambda one: score(one, outers[0]), lr)
    outer = max(outers, key=partial(score, lr))
    return climb(lambda one: score(one, outer), lr), outer


def report(name: str, case: Case, build: Callable[..., Any], lr: float, outer: Any) -> None:
    scores, sent = zip(*(run(case, build, lr, outer, seed=seed) for seed in range(3)), strict=True)
    by_seed, average = ", ".join(f"{one:.1f}" for one in scores), statistics.fmean(scores)
    print(
        f"| {name} | {lr:g} | {outer} | {by_seed} | {average:.1f} | {max(sent):.0f} |", flush=True
    )


def compare(name: str) -> None:
    case, methods, best = CASES[name], dict(METHODS), {}
    if name == "skewed":  # It sends as much as LocalDIGing does.
        methods["accumulation of 2"] = Method(partial(accumulation, every=2), 0.008)
    print(f"| {name} | step | outer | accuracy by seed | mean | MB from each agent |")
    for title, method in methods.items():
        score = partial(run, case, method.build, seed=0)
        best[title] = tuned(score, method.first_lr, method.outers)
        report(title, case, method.build, *best[title])
    for title, options in VARIANTS.items() if name == "skewed" else ():
        report(f"LocalDIGing, {title}", case, partial(ours, **options), *best["LocalDIGing"])


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # The moments of a dead unit would slow every step.
    for part in sys.argv[2:] or CASES:
        compare(part)
