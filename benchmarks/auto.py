"""Counts the steps that lr="auto" needs, against the best equal step of a fine grid.

python benchmarks/auto.py tuning-a   # or tuning-b: cases that the rule was tuned on
python benchmarks/auto.py fresh      # other seeds and sizes
"""

import argparse
import itertools
import json
import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn import datasets

from dlearn import ATCDIGing, Topology
from dlearn.problems import Logistic, Ridge, Softmax
from dlearn.problems.linear import Problem
from dlearn.solver.run import ConvexRun

TOL = 1e-8
MAX_STEPS = 1_000_000
PROBLEMS = {"ridge": Ridge, "logistic": Logistic, "softmax": Softmax}
REAL_DATA = {"ridge": "diabetes", "logistic": "breast_cancer", "softmax": "digits"}
GRAPHS = ("ring", "star", "grid", "random", "complete")
# Each set's seed, and the numbers of agents that it draws from.
SETS = {
    "tuning-a": (0, (4, 8, 16, 32, 64)),
    "tuning-b": (1, (5, 6, 12, 20, 30, 42, 56)),
    "fresh": (2, (7, 9, 10, 15, 24, 36, 49)),
}

Shards = list[np.ndarray]


class Case(NamedTuple):
    loss: str
    data: str
    split: str
    graph: str
    agents: int
    l2: float
    seed: int

    def __str__(self) -> str:
        return "{:8} {:9} {:6} {:8} n={:<2} l2={:<4} seed={:<4}".format(*self)

    def topology(self) -> Topology:
        if self.graph == "random":
            return Topology.erdos_renyi(self.agents, seed=self.seed)
        return getattr(Topology, self.graph)(self.agents)

    def shards(self) -> tuple[Shards, Shards]:
        rng = np.random.default_rng(self.seed)
        features, targets = self._real(rng) if self.data == "real" else self._synthetic(rng)
        deviations = features.std(0)
        features = (features - features.mean(0)) / np.where(deviations > 0, deviations, 1)
        rows = targets.argsort(kind="stable") if self.split == "sorted" else np.arange(len(targets))
        parts = np.array_split(rows, self.agents)
        # The curvatures of badly scaled agents differ by up to 100 times.
        scales = 10 ** (rng.uniform(-0.5, 0.5, self.agents) * (self.split == "scaled"))
        return (
            [scale * features[part] for scale, part in zip(scales, parts, strict=True)],
            [targets[part] for part in parts],
        )

    def _real(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        features, targets = getattr(datasets, f"load_{REAL_DATA[self.loss]}")(return_X_y=True)
        kept = rng.permutation(len(targets))[: len(targets) * 4 // 5]
        return features[kept], targets[kept]

    def _synthetic(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows, width = self.agents * rng.choice([10, 25, 50]), rng.choice([5, 10, 20])
        gains = np.geomspace(1, rng.choice([1, 10, 100]) ** -0.5, width)
        rotation = np.linalg.qr(rng.standard_normal((width, width)))[0]
        features = (rng.standard_normal((rows, width)) * gains) @ rotation
        outputs = {"ridge": 1, "logistic": 2, "softmax": 4}[self.loss]
        scores = features @ rng.standard_normal((width, outputs))
        scores += 0.5 * scores.std() * rng.standard_normal(scores.shape)
        return features, scores[:, 0] if outputs == 1 else scores.argmax(1)


def cases(seed: int, sizes: tuple[int, ...]) -> Iterator[Case]:
    """Every loss, kind of data, split and graph, each with a size and a penalty at random."""
    rng = np.random.default_rng(seed)
    kinds = itertools.product(PROBLEMS, ("real", "synthetic"), ("iid", "sorted", "scaled"), GRAPHS)
    for number, kind in enumerate(kinds):
        agents, l2 = int(rng.choice(sizes)), float(rng.choice([0.1, 0.01]))
        yield Case(*kind, agents, l2, 1000 * seed + number)


def run_until(problem: Problem, topology: Topology, lr: str | float, steps: int) -> ConvexRun:
    run = ConvexRun(problem, topology, ATCDIGing, lr, tol=TOL, seed=0, residual=False)
    run.advance(steps)
    return run


def fewest_steps(problem: Problem, topology: Topology, lr: float, limit: int) -> int:
    """The steps that the best equal step size takes, of all powers of 2^(1/16).

    The count falls and then rises along the grid, so the search walks downhill from `lr`, in
    strides that shrink from a factor of 2 to one grid point. A trial ends once it has lost.
    """
    counts: dict[int, float] = {}

    def count(point: int) -> float:
        if point not in counts:
            steps = int(min([limit, *counts.values()]))
            run = run_until(problem, topology, 2 ** (point / 16), steps)
            counts[point] = run.step if run.status == "converged" else math.inf
        return counts[point]

    best = round(16 * math.log2(lr))
    while count(best) == math.inf:
        best -= 8
        if len(counts) > 40:
            raise RuntimeError(f"no equal step size converges in {limit} steps")
    for stride in (16, 8, 4, 2, 1):
        for move in (stride, -stride):
            while count(best + move) < count(best):
                best += move
    return int(count(best))


def compare(name: str, cache: Path | None) -> None:
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    ratios, runs = [], []
    print(f"{'case':58} {'grid':>7} {'auto':>7} {'ratio':>6} {'products':>8} {'back-offs':>9}")
    for case in cases(*SETS[name]):
        problem, topology = PROBLEMS[case.loss](*case.shards(), l2=case.l2), case.topology()
        run = run_until(problem, topology, "auto", MAX_STEPS)
        if str(case) not in known:
            lr = statistics.mean(run.optimizer.step_sizes)
            known[str(case)] = fewest_steps(problem, topology, lr, 10 * run.step)
            if cache:
                cache.write_text(json.dumps(known, indent=1))
        best = known[str(case)]
        ratios.append(run.step / best)
        runs.append((run.status, run.step, run.hessian_products, run.backoffs))
        print(
            f"{case!s:58} {best:7} {run.step:7} {ratios[-1]:6.2f} {run.hessian_products:8} "
            f"{run.backoffs:9} {'' if run.status == 'converged' else 'NOT CONVERGED'}",
            flush=True,
        )
    statuses, steps, products, backoffs = zip(*runs, strict=True)
    charged = [r * (1 + p / s) for r, p, s in zip(ratios, products, steps, strict=True)]
    print(f"\n{statuses.count('converged')} of {len(runs)} {name} cases converged")
    for label, values in (("steps", ratios), ("steps + Hessian-vector products", charged)):
        print(
            f"{label}, over the grid's steps: geometric mean "
            f"{statistics.geometric_mean(values):.2f}, worst {max(values):.2f}"
        )
    print(f"Hessian-vector products: median {statistics.median(products):g}, most {max(products)}")
    print(f"cases with a back-off: {np.count_nonzero(backoffs)}")


def long_ring() -> None:
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 50, 20))
    targets = features @ rng.standard_normal(20) + rng.standard_normal((200, 50))
    ring = Topology.ring(200).accelerated()
    run = run_until(Ridge(features, targets, l2=0.1), ring, "auto", MAX_STEPS)
    rounds = run.measure()["gossip_rounds"]
    print(f"accelerated ring of 200: {run.status} in {run.step} steps, {rounds} gossip rounds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", choices=SETS)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the grid's results")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    compare(arguments.cases, arguments.cache)
    long_ring()


if __name__ == "__main__":
    main()
