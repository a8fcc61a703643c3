"""Draws the figures of the paper's methods for the docs, and prints their tables.

python benchmarks/paper_figures.py [lost_messages ...]
"""

import logging
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

from dlearn import DGD, EXTRA, NIDS, ATCDIGing, DIGing, PushDIGing, Topology, solve
from dlearn.experiment.folder.plots import LABELS, png
from dlearn.problems import Logistic, Ridge

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
AGENTS = 12
RING = Topology.ring(AGENTS)
GRAPHS = {
    "path": Topology.path(AGENTS),
    "ring": RING,
    "grid": Topology.grid(AGENTS),
    "torus": Topology.torus(AGENTS),
    "exponential": Topology.exponential(AGENTS),
    "complete": Topology.complete(AGENTS),
}


def tumours() -> Logistic:
    """Standardised, and sorted by label, so that eleven of twelve agents see a single class."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    shares = np.array_split(np.argsort(labels, kind="stable"), AGENTS)
    return Logistic([features[own] for own in shares], [labels[own] for own in shares], l2=0.01)


def gaussian(rows: int, condition: float = 1.0) -> Ridge:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(AGENTS, rows, 10)) * np.geomspace(1, condition**-0.5, 10)
    targets = features @ generator.normal(size=10) + generator.normal(size=(AGENTS, rows))
    return Ridge(features, targets, l2=0.01, intercept=False)


def save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.grid(True, alpha=0.3)
    figure.axes[0].legend()
    (FIGURES / f"{name}.png").write_bytes(png(figure))


def curves(name: str, title: str, results: dict) -> None:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    print(f"\n{title}\n| run | steps | final residual |")
    for label, result in results.items():
        axes.semilogy(result.history["step"], result.history["residual"], label=label)
        print(f"| {label} | {result.steps:,} | {result.history['residual'][-1]:.1e} |")
    axes.set(xlabel="steps", ylabel=LABELS["residual"], title=title)
    save(figure, name)


def unequal_steps() -> None:
    problem, options = tumours(), {"lr": 0.3, "lr_spread": 0.5, "tol": 1e-13}
    tracked = solve(problem, RING, **options)
    plain = solve(problem, RING, algorithm=DGD, steps=tracked.steps, **options)
    title = "12 agents on a ring, each with its own step size"
    curves("unequal_steps", title, {"ATC-DIGing": tracked, "DGD": plain})


def failing_links() -> None:
    results = {
        f"{share:.0%} of links down": solve(
            tumours(), RING.with_link_failures(share), lr=0.15, lr_spread=0.5, tol=1e-13
        )
        for share in (0.0, 0.5, 0.8)
    }
    curves("failing_links", "ATC-DIGing on a ring whose links fail at random", results)


def lost_messages() -> None:
    results = {
        f"{share:.0%} of messages lost": solve(
            gaussian(20, 10), RING.with_message_loss(share), tol=1e-13
        )
        for share in (0.0, 0.3, 0.6)
    }
    curves("lost_messages", "ATC-DIGing with lr=auto, on a ring that loses messages", results)


def stable_range() -> None:
    problem = gaussian(3)

    def largest_stable(algorithm: type, topology: Topology) -> float:
        low, high = 1e-3, 30.0
        while high / low > 1.01:
            middle = (low * high) ** 0.5
            result = solve(problem, topology, algorithm=algorithm, lr=middle, steps=5000)
            stable = result.status != "diverged" and result.history["residual"][-1] < 1
            low, high = (middle, high) if stable else (low, middle)
        return low * problem.L.max().item()

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes, deltas = figure.subplots(), [topology.delta for topology in GRAPHS.values()]
    limits = {
        label: [largest_stable(algorithm, topology) for topology in GRAPHS.values()]
        for label, algorithm in (("ATC-DIGing", ATCDIGing), ("DIGing", DIGing))
    }
    for label, values in limits.items():
        axes.plot(deltas, values, "o-", label=label)
    axes.set(xlabel="δ", ylabel="largest stable step × L", ylim=(0, None))
    save(figure, "stable_range")
    print("\n| graph | δ | ATC-DIGing | DIGing | ratio |")
    for name, delta, ours, theirs in zip(GRAPHS, deltas, *limits.values(), strict=True):
        print(f"| {name} | {delta:.2f} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")


def at_best_step(problem: Ridge | Logistic, topology: Topology, algorithm: type):
    best = None
    for lr in 2 ** np.arange(6, -7, -0.125) / problem.L.max().item():
        limit = best.steps if best else 6000
        result = solve(problem, topology, algorithm=algorithm, lr=lr, steps=limit)
        if result.status == "converged":
            best = result
    return best


def best_steps() -> None:
    cases = {
        "ridge, 3 rows each, complete": (gaussian(3, 10), GRAPHS["complete"]),
        "ridge, 20 rows each, ring": (gaussian(20, 10), RING),
        "logistic, exponential": (tumours(), GRAPHS["exponential"]),
        "logistic, ring": (tumours(), RING),
    }
    algorithms = (ATCDIGing, DIGing, PushDIGing, EXTRA, NIDS)
    figure = Figure(figsize=(9, 6), layout="constrained")
    print(f"\n| case | {' | '.join(one.__name__ for one in algorithms)} |")
    panels = figure.subplots(2, 2, sharey=True).flat
    for axes, (name, case) in zip(panels, cases.items(), strict=True):
        results = [at_best_step(*case, algorithm) for algorithm in algorithms]
        for algorithm, result in zip(algorithms, results, strict=True):
            style = "--" if algorithm is PushDIGing else "-"
            history = result.history
            axes.semilogy(history["step"], history["residual"], style, label=algorithm.__name__)
        axes.set(title=name, xlabel="steps", ylabel="residual")
        print(f"| {name} | {' | '.join(f'{result.steps:,}' for result in results)} |", flush=True)
    save(figure, "best_steps")


def the_papers_experiment() -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = ["experiment=paper", f"hydra.run.dir={folder}"]
        subprocess.run([sys.executable, ROOT / "train.py", *settings], check=True)
        shutil.copy(Path(folder) / "comparison.png", FIGURES / "paper.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)  # The searches diverge on purpose.
    FIGURES.mkdir(exist_ok=True)
    parts = [unequal_steps, failing_links, lost_messages, stable_range, best_steps]
    for part in [*parts, the_papers_experiment]:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
