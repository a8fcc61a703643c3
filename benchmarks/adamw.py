"""AdamW as the local step: tracked, gossip and centralised, and the cost of `step()`.

python benchmarks/adamw.py FOLDER_WITH_FASHION_MNIST [mlp] [transformer] [default] [step]

Ten agents on a ring hold one class each. Each method takes the best step of its grid at seed 0.
"""

import copy
import itertools
import statistics
import sys
import time

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from torch import Tensor, nn

from dlearn import ATCDIGing, Topology
from dlearn.experiment.job.assembly import set_up
from dlearn.experiment.settings.config import CONF
from dlearn.transport import Alone

METHODS = {
    "centralised AdamW": ["agents=1", "batch_size=320"],
    "tracked AdamW": [],
    "gossip AdamW": ["algorithm=dgd"],
}
GRID = [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03]


class Block(nn.Module):
    """Attention is written out, as torch's fused kernel has no rule for a stack of agents."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        by_head = self.project(tokens).unflatten(2, (self.heads, -1)).transpose(1, 2)
        queries, keys, values = by_head.chunk(3, dim=3)
        attention = (queries @ keys.mT / keys.shape[3] ** 0.5).softmax(3)
        tokens = tokens + self.merge((attention @ values).transpose(1, 2).flatten(2))
        return tokens + self.mlp(tokens)


class TinyViT(nn.Module):
    """A vision transformer on the 16 patches of 7 × 7 pixels."""

    def __init__(self, width: int = 32, heads: int = 2, depth: int = 2) -> None:
        super().__init__()
        self.embed = nn.Linear(49, width)
        self.positions = nn.Parameter(0.02 * torch.randn(16, width))
        self.blocks = nn.Sequential(*(Block(width, heads) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: Tensor) -> Tensor:
        patches = images.reshape(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.head(self.blocks(self.embed(patches) + self.positions).mean(1))


def fashion() -> list[str]:
    return ["experiment=fashion", f"data.root={sys.argv[1]}"]


def accuracy(*settings: str) -> float:
    """The agents' mean test accuracy in percent, and 0 for a run that diverged."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", ["optimizer=adamw", *settings])
    plain = OmegaConf.to_container(config, resolve=True)
    trainer = set_up(plain, Alone(), torch.device("cpu")).trainer
    trainer.advance(trainer.steps)
    return 0.0 if trainer.status else 100 * trainer.findings([])["agents_test_accuracy"]


def listed(scores: dict[float | str, float]) -> str:
    return ", ".join(f"{lr}: {score:.1f}" for lr, score in scores.items())


def search(settings: list[str]) -> dict[float, float]:
    """The scores of the grid, from its middle outwards, until the best has a worse on each side."""
    scores: dict[float, float] = {}
    best = len(GRID) // 2
    while untried := [lr for lr in GRID[max(best - 1, 0) : best + 2] if lr not in scores]:
        scores.update({lr: accuracy(*settings, f"lr={lr}") for lr in untried})
        best = GRID.index(max(scores, key=scores.get))
    return dict(sorted(scores.items()))


def three_ways(task: list[str], more_seeds: list[int]) -> None:
    print("| method | grid at seed 0 | best step | accuracy by seed | mean |")
    for name, method in METHODS.items():
        scores = search([*task, *method])
        best = max(scores, key=scores.get)
        runs = [scores[best]]
        runs += [accuracy(*task, *method, f"lr={best}", f"seed={seed}") for seed in more_seeds]
        by_seed, mean = ", ".join(f"{run:.1f}" for run in runs), statistics.fmean(runs)
        print(f"| {name} | {listed(scores)} | {best} | {by_seed} | {mean:.1f} |", flush=True)


def mlp() -> None:
    three_ways(fashion(), more_seeds=[1, 2])


def transformer() -> None:
    model = ["problem=custom", f"problem._target_={__name__}.TinyViT"]
    task = [*fashion(), *model, "steps=400"]
    three_ways(task, more_seeds=[])
    faster = accuracy(*task, "topology.accelerate=auto", "lr=0.003")
    print(f"tracked AdamW on the accelerated ring, at 0.003: {faster:.1f}", flush=True)


def default_step() -> None:
    print(f"Fashion-MNIST, lr=auto: {accuracy(*fashion()):.1f}", flush=True)
    for partition in ("iid", "sorted"):
        digits = ["data=digits", "problem=mlp", f"partition={partition}"]
        scores = {lr: accuracy(*digits, f"lr={lr}") for lr in ("auto", 0.001, 0.01)}
        print(f"digits, {partition}: {listed(scores)}", flush=True)


def step_seconds(optimizer: torch.optim.Optimizer, steps: int = 16) -> float:
    """In this process's CPU time, which other jobs on the machine hardly change."""
    start = time.process_time()
    for _ in range(steps):
        optimizer.step()
    return (time.process_time() - start) / steps


def step_ratio(widths: tuple[int, ...], **options: bool) -> float:
    """step() over AdamW's own, on the same 16 models and with the same options."""
    model = nn.Sequential(*map(nn.Linear, widths, widths[1:]))
    models = [copy.deepcopy(model) for _ in range(16)]
    parameters = list(nn.ModuleList(models).parameters())
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    adamw = torch.optim.AdamW
    tracked = ATCDIGing(models, Topology.ring(16), 1e-3, optimizer_class=adamw, **options)
    plain = adamw(parameters, 1e-3, **options)
    return statistics.median(step_seconds(tracked) / step_seconds(plain) for _ in range(15))


def against_adamw() -> None:
    print("| 16 models of | default options | fused=False on both | fused=True on both |")
    for widths in [(20, 1), (30, 32, 2), (100, 64, 64, 10), (784, 64, 10), (784, 128, 10)]:
        ratios = [step_ratio(widths, **one) for one in ({}, {"fused": False}, {"fused": True})]
        size = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(widths))
        print(f"| {size:,} parameters |", *(f"{ratio:.1f} |" for ratio in ratios), flush=True)


PARTS = {"mlp": mlp, "transformer": transformer, "default": default_step, "step": against_adamw}

if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[2:] or PARTS:
        PARTS[name]()
        print()
