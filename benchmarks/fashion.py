"""Fashion-MNIST, ten agents with one class each: tracking, gossip SGD and centralised SGD.

python benchmarks/fashion.py FOLDER_WITH_THE_DATA

Each method takes the best step of its grid at seed 0, and then runs at two more seeds.
"""

import statistics
import sys
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from dlearn.experiment.folder.plots import png
from dlearn.experiment.job.assembly import set_up
from dlearn.experiment.settings.config import CONF
from dlearn.transport import Alone

METHODS = {
    "centralised SGD": (["agents=1", "batch_size=320"], [0.1, 0.2, 0.4, 0.8]),
    "ATC-DIGing, complete": (["topology=complete"], [0.1, 0.2, 0.4, 0.8]),
    "ATC-DIGing, exponential": (["topology=exponential"], [0.1, 0.2, 0.4, 0.8]),
    "ATC-DIGing, accelerated ring": (["topology.accelerate=auto"], [0.1, 0.2, 0.4, 0.8]),
    "ATC-DIGing, ring": ([], [0.05, 0.1, 0.15, 0.2, 0.3]),
    "ATC-DIGing, ring, 4 bits": (["topology.bits=4"], [0.2]),
    "DGD, ring": (["algorithm=dgd"], [0.025, 0.05, 0.1, 0.2, 0.4]),
}


def accuracy(*settings: str) -> float:
    """The agents' mean test accuracy in percent, and 0 for a run that diverged."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", ["experiment=fashion", f"data.root={sys.argv[1]}", *settings])
    plain = OmegaConf.to_container(config, resolve=True)
    trainer = set_up(plain, Alone(), torch.device("cpu")).trainer
    trainer.advance(trainer.steps)
    return 0.0 if trainer.status else 100 * trainer.findings([])["agents_test_accuracy"]


if __name__ == "__main__":
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    print("| method | best step | accuracy at seeds 0, 1, 2 | mean |")
    for name, (settings, grid) in METHODS.items():
        scores = {lr: accuracy(*settings, f"lr={lr}") for lr in grid}
        best = max(scores, key=scores.get)
        runs = [scores[best], *(accuracy(*settings, f"lr={best}", f"seed={s}") for s in (1, 2))]
        listed = ", ".join(f"{run:.1f}" for run in runs)
        print(f"| {name} | {best} | {listed} | {statistics.fmean(runs):.1f} |", flush=True)
        axes.semilogx(grid, [score or None for score in scores.values()], "o-", label=name)
    steps = sorted({lr for _, grid in METHODS.values() for lr in grid})
    axes.set_xticks(steps, map(str, steps))
    axes.minorticks_off()
    axes.set(xlabel="first step size", ylabel="agents' mean test accuracy, %", ylim=(70, 90))
    axes.grid(True, alpha=0.3)
    figure.legend(loc="outside right center")
    (Path(__file__).parents[1] / "docs" / "figures" / "fashion.png").write_bytes(png(figure))
