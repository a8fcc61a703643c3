"""Steps and bytes to tol=1e-10 with 4 bits, over those with float64, on convex problems.

python benchmarks/compression.py
"""

import itertools
import logging
import statistics
from typing import Any

import numpy as np
import torch
from sklearn import datasets
from sklearn.preprocessing import scale

from dlearn import NIDS, ATCDIGing, FastATCDIGing, FastNIDS, Topology, problems, solve

AGENTS = 12
GRAPHS = {
    "ring": Topology.ring(AGENTS),
    "grid": Topology.grid(AGENTS),
    "failing ring": Topology.ring(AGENTS).with_link_failures(0.3),
}


def cases() -> list[Any]:
    """Of 31, 101 and 650 parameters, with the rows sorted by target."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((600, 100))
    sets = [
        (problems.Logistic, *datasets.load_breast_cancer(return_X_y=True)),
        (problems.Ridge, rows, rows @ rng.standard_normal(100) + rng.standard_normal(600)),
        (problems.Softmax, *datasets.load_digits(return_X_y=True)),
    ]
    built = []
    for kind, features, targets in sets:
        parts = np.array_split(targets.argsort(kind="stable"), AGENTS)
        built.append(kind([scale(features)[p] for p in parts], [targets[p] for p in parts]))
    return built


if __name__ == "__main__":
    logging.disable()
    torch.set_num_threads(1)
    print("| algorithm | cases | steps: geometric mean, worst | times fewer bytes: mean, worst |")
    for algorithm in (ATCDIGing, NIDS, FastATCDIGing, FastNIDS):
        steps, savings = [], []
        for problem, graph in itertools.product(cases(), GRAPHS.values()):
            if algorithm.needs_static_undirected and not graph.network.static:
                continue
            plain, small = (
                solve(problem, one, algorithm=algorithm, tol=1e-10)
                for one in (graph, graph.compressed(4))
            )
            assert plain.status == small.status == "converged"
            steps.append(small.steps / plain.steps)
            savings.append(plain.history["bytes_sent"][-1] / small.history["bytes_sent"][-1])
        print(
            f"| {algorithm.__name__} | {len(steps)} | {statistics.geometric_mean(steps):.2f}, "
            f"{max(steps):.2f} | {statistics.geometric_mean(savings):.1f}, {min(savings):.1f} |",
            flush=True,
        )
