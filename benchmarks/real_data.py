"""The field's own data sets, side by side with scikit-learn on the pooled rows.

python benchmarks/real_data.py FOLDER [time] [steps]

FOLDER holds the LIBSVM files a9a, w8a and news20, packed or not. Needs the `benchmark` extra.
"""

import io
import logging
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from dlearn import ATCDIGing, FastATCDIGing, FastNIDS, Newton, Topology, solve
from dlearn.files.unpack import read_bytes
from dlearn.problems import Logistic

AGENTS, TURNS = 12, 3
STANDARDISED = [(name, True, l2) for name in ("a9a", "w8a") for l2 in (1e-2, 1e-4)]
UNSCALED = [(name, False, 1e-4) for name in ("a9a", "w8a", "news20")]


@cache
def load(name: str, standardised: bool) -> tuple[Any, np.ndarray]:
    """Shuffled rows: dense if they are standardised, and sparse if not."""
    path = next(p for p in sorted(Path(sys.argv[1]).glob(f"{name}*")) if ".t" not in p.suffixes)
    features, labels = load_svmlight_file(io.BytesIO(read_bytes(path)))
    order = np.random.default_rng(0).permutation(len(labels))
    features, targets = features[order], labels[order] > (10 if name == "news20" else 0)
    return scale(features.toarray()) if standardised else features, targets


def ours(features: Any, targets: np.ndarray, l2: float, algorithm: Any = FastATCDIGing) -> Any:
    cuts = np.linspace(0, len(targets), AGENTS + 1).astype(int)
    shards = [slice(*ends) for ends in pairwise(cuts)]
    problem = Logistic(
        [features[shard] for shard in shards],
        [targets[shard] for shard in shards],
        l2=l2,
        penalize_intercept=False,
    )
    result = solve(problem, Topology.ring(AGENTS), algorithm=algorithm, steps=1_000_000)
    assert result.status == "converged"
    return result


def theirs(features: Any, targets: np.ndarray, l2: float, solver: str = "lbfgs") -> np.ndarray:
    model = LogisticRegression(C=1 / (l2 * len(targets)), solver=solver, tol=1e-8, max_iter=100_000)
    model.fit(features, targets)
    return np.append(model.coef_, model.intercept_)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def title(name: str, standardised: bool, l2: float) -> str:
    return f"{name}, {'standardised' if standardised else 'unscaled'} | {l2:.0e}"


def against_scikit_learn() -> None:
    """Against its default solver, and the fastest of its Newton and quasi-Newton ones."""
    print("| data | l2 | sums | Newton / default | Newton / fastest | Fast / default | distance |")
    ratios = []
    for name, standardised, l2 in STANDARDISED + UNSCALED:
        features, targets = load(name, standardised)
        solvers = ["lbfgs", "newton-cg"] + ["newton-cholesky"] * (features.shape[1] < 10_000)
        runs = {solver: partial(theirs, solver=solver) for solver in solvers}
        runs |= {"Newton": partial(ours, algorithm=Newton), "fast": ours}
        seconds: dict[str, Any] = {key: np.empty(TURNS) for key in runs}
        results = {}
        for turn, (key, run) in product(range(TURNS), runs.items()):
            seconds[key][turn], results[key] = timed(run, features, targets, l2)
        fastest = min(solvers, key=lambda solver, taken=seconds: np.median(taken[solver]))
        pairs = [("Newton", "lbfgs"), ("Newton", fastest), ("fast", "lbfgs")]
        ratios.append([np.median(seconds[mine] / seconds[other]) for mine, other in pairs])
        pooled = results[solvers[-1]]
        distance = np.linalg.norm(results["Newton"].x[0].numpy() - pooled) / np.linalg.norm(pooled)
        print(
            f"| {title(name, standardised, l2)} | {results['Newton'].steps} | {ratios[-1][0]:.2f} "
            f"| {ratios[-1][1]:.2f} ({fastest}) | {ratios[-1][2]:.2f} | {distance:.0e} |",
            flush=True,
        )
    print("geometric means:", np.exp(np.log(ratios).mean(0)).round(2))


def against_the_default() -> None:
    print("| data | l2 | default's steps | times fewer steps | times fewer rounds |")
    for name, standardised, l2 in STANDARDISED[1::2] + UNSCALED[:2]:
        default, fast, nids = (
            ours(*load(name, standardised), l2, algorithm)
            for algorithm in (ATCDIGing, FastATCDIGing, FastNIDS)
        )
        print(
            f"| {title(name, standardised, l2)} | {default.steps:,} "
            f"| {default.steps / fast.steps:.1f} "
            f"| {default.gossip_rounds / nids.gossip_rounds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable()
    torch.set_num_threads(1)
    threadpool_limits(1)
    parts = {"time": against_scikit_learn, "steps": against_the_default}
    for part in sys.argv[2:] or parts:
        parts[part]()
