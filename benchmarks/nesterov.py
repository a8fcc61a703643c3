"""FastATCDIGing's steps over those of centralised Nesterov with restarts, on drawn cases.

python benchmarks/nesterov.py [fresh | tuning] [FastNIDS]

The rival is a NumPy loop on the pooled rows, with the step 1/L, the momentum j/(j + 3) and a test
for a restart at every step. Both stop when the gradient is 1e-8 of the first.
"""

import itertools
import logging
import statistics
import sys

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn import datasets
from sklearn.preprocessing import scale

import dlearn
from dlearn import Topology, problems
from dlearn.solver.run import ConvexRun

SEEDS = {"tuning": 1, "fresh": 2026}
GRAPHS = ("ring", "star", "grid", "erdos_renyi", "complete", "failing")
LIMIT = 200_000


def draw_rows(loss: str, source: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if source == "bundled":
        name = {"Ridge": "diabetes", "Logistic": "breast_cancer", "Softmax": "wine"}[loss]
        features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
        return scale(features), targets
    width = int(rng.integers(10, 40))
    features = rng.standard_normal((600, width)) * np.geomspace(1, 0.02, width)
    scores = features @ rng.standard_normal((width, 3)) + 0.3 * rng.standard_normal((600, 3))
    return features, {"Ridge": scores[:, 0], "Logistic": scores[:, 0] > 0}.get(
        loss, scores.argmax(1)
    )


def nesterov(loss: str, features: np.ndarray, targets: np.ndarray, l2: float) -> int:
    a = np.column_stack([features, np.ones(len(features))])
    b = np.eye(3)[targets] if loss == "Softmax" else targets[:, None].astype(float)
    link, bend = {
        "Ridge": (lambda z: z, 1),
        "Logistic": (expit, 1 / 4),
        "Softmax": (lambda z: softmax(z, axis=1), 1 / 2),
    }[loss]
    penalty = np.full((a.shape[1], 1), l2)
    penalty[-1] *= loss != "Ridge"
    step = 1 / (bend * np.linalg.norm(a, 2) ** 2 / len(a) + l2)
    x = v = np.zeros((a.shape[1], b.shape[1]))
    first, age = None, 0
    for count in range(LIMIT):
        gradient = a.T @ (link(a @ v) - b) / len(a) + penalty * v
        first = first or np.linalg.norm(gradient)
        if np.linalg.norm(gradient) <= 1e-8 * first:
            return count
        new = v - step * gradient
        age = 0 if np.vdot(gradient, new - x) > 0 else age + 1
        x, v = new, new + age / (age + 3) * (new - x)
    return LIMIT


def main(name: str = "fresh", algorithm: str = "FastATCDIGing") -> None:
    rng, ratios, backoffs, converged = np.random.default_rng(SEEDS[name]), [], 0, 0
    for loss, source, split, l2 in itertools.product(
        ("Ridge", "Logistic", "Softmax"),
        ("bundled", "synthetic"),
        ("iid", "sorted", "one steep agent"),
        (1e-2, 1e-4, 1e-6),
    ):
        n, graph = int(rng.integers(5, 33)), rng.choice(GRAPHS)
        if graph != "failing":
            topology = getattr(Topology, graph)(n)
        elif algorithm == "FastATCDIGing":
            topology = Topology.ring(n).with_link_failures(0.3)
        else:
            topology = Topology.ring(n)
        features, targets = draw_rows(loss, source, rng)
        order = targets.argsort() if split == "sorted" else rng.permutation(len(targets))
        parts = np.array_split(order, n)
        if split == "one steep agent":
            features[parts[0]] *= 5
        problem = getattr(problems, loss)(
            [features[part] for part in parts], [targets[part] for part in parts], l2=l2
        )
        run = ConvexRun(problem, topology, getattr(dlearn, algorithm), "auto", tol=1e-8, seed=0)
        run.advance(LIMIT)
        ratios.append(run.step / nesterov(loss, features, targets, l2))
        backoffs, converged = backoffs + run.backoffs, converged + (run.status == "converged")
        case = f"{loss}, {source}, {split}, l2 = {l2:g}, {topology}"
        print(
            f"{ratios[-1]:5.2f} {run.step:6,} steps, {run.backoffs} back-offs: {case}", flush=True
        )
    print(
        f"{converged} of {len(ratios)} converged, with {backoffs} back-offs. Geometric mean "
        f"{statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}"
    )


if __name__ == "__main__":
    logging.disable()
    torch.set_num_threads(1)
    main(*sys.argv[1:])
