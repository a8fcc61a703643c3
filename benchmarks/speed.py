"""Time per step, side by side with tvopt, a batched NumPy loop and torch.optim.Adam.

python benchmarks/speed.py [solve] [cores] [varying] [shards] [kernel] [optimizer]

Needs the `benchmark` extra.
"""

import copy
import sys
import timeit
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from scipy import sparse
from threadpoolctl import threadpool_limits
from torch import nn

from dlearn import ATCDIGing, Topology, solve
from dlearn.problems import Logistic, Ridge

L2, LR = 0.1, 1e-3
CASES = [
    ("ridge", 12, 50, 20, 4000),
    ("ridge", 100, 100, 50, 2000),
    ("logistic", 100, 100, 50, 1000),
    ("ridge", 1000, 20, 20, 1000),
    ("ridge", 10_000, 20, 20, 300),
]


def race(*rivals: Callable[[], object], turns: int = 15) -> list[float]:
    """Each rival's time in seconds: the first one's median, times its median ratio to that.

    Ratios within a turn cancel the changes in a shared machine's speed.
    """
    times = [[timeit.timeit(rival, number=1) for rival in rivals] for _ in range(turns)]
    seconds = np.array(times)
    return (np.median(seconds[:, 0]) * np.median(seconds / seconds[:, :1], axis=0)).tolist()


def make_data(kind: str, agents: int, rows: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    a = generator.standard_normal((agents, rows, features))
    b = a @ generator.standard_normal(features) + generator.standard_normal((agents, rows))
    return a, (b > 0).astype(float) if kind == "logistic" else b


def make_problem(kind: str, a: np.ndarray, b: np.ndarray) -> Ridge | Logistic:
    return (Ridge if kind == "ridge" else Logistic)(a, b, l2=L2, intercept=False)


def numpy_loop(kind: str, a: np.ndarray, b: np.ndarray) -> Callable[[int], np.ndarray]:
    """ATC-DIGing on a ring with nothing else: no monitoring, no checks."""
    agents, rows, features = a.shape
    hops = [0, 1, -1, agents - 1, 1 - agents]
    w = sparse.diags_array([1 / 3] * 5, offsets=hops, shape=(agents, agents)).tocsr()
    w = w.toarray() if agents < 50 else w
    hessians = a.transpose(0, 2, 1) @ a / rows + L2 * np.eye(features)
    moments = (b[:, None] @ a)[:, 0] / rows

    def ridge(x: np.ndarray) -> np.ndarray:
        g = (x[:, None] @ hessians)[:, 0]
        g -= moments
        return g

    def logistic(x: np.ndarray) -> np.ndarray:
        z = (a @ -x[..., None])[..., 0]
        np.exp(z, out=z)  # faster than scipy's expit
        z += 1
        np.reciprocal(z, out=z)
        z -= b
        g = (z[:, None] @ a)[:, 0]
        g /= rows
        g += L2 * x
        return g

    def run(steps: int) -> np.ndarray:
        gradient = ridge if kind == "ridge" else logistic
        x = np.zeros((agents, features))
        g = gradient(x)
        y = g.copy()
        for _ in range(steps):
            x -= LR * y
            x = w @ x
            y -= g
            g = gradient(x)
            y += g
            y = w @ y
        return x

    return run


def tvopt_run(kind: str, a: np.ndarray, b: np.ndarray) -> Callable[[int], np.ndarray]:
    from tvopt import costs, distributed_solvers, networks, sets

    agents, rows, features = a.shape

    class LogLoss(costs.Cost):
        def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
            super().__init__(sets.R(features, 1))
            self.a, self.b, self.smooth = a, b[:, None], 2

        def gradient(self, x: np.ndarray) -> np.ndarray:
            return self.a.T @ (1 / (1 + np.exp(-self.a @ x)) - self.b) / rows + L2 * x

    def quadratic(a: np.ndarray, b: np.ndarray) -> costs.Cost:
        return costs.Quadratic(a.T @ a / rows + L2 * np.eye(features), -a.T @ b[:, None] / rows)

    local = quadratic if kind == "ridge" else LogLoss
    problem = {
        "f": costs.SeparableCost([local(*own) for own in zip(a, b, strict=True)]),
        "network": networks.Network(networks.circle_graph(agents)),
    }
    return lambda steps: distributed_solvers.aug_dgm(problem, LR, num_iter=steps)[:, 0].T


def solver(problem: Ridge | Logistic, topology: Topology) -> Callable[[int], np.ndarray]:
    return lambda steps: solve(problem, topology, lr=LR, steps=steps, tol=0).x.numpy()


def against_rivals() -> None:
    print("| case | dlearn | NumPy loop | dlearn / loop | tvopt | tvopt / dlearn |")
    for kind, *shape, steps in CASES:
        a, b = make_data(kind, *shape)
        ours = solver(make_problem(kind, a, b), Topology.ring(len(a)))
        loop, rival = numpy_loop(kind, a, b), tvopt_run(kind, a, b)
        for other in (loop, rival):
            np.testing.assert_allclose(ours(3), other(3), rtol=0, atol=1e-12)
        few = max(steps // 100, 3)
        times = race(partial(ours, steps), partial(loop, steps), partial(rival, few))
        mine, plain, theirs = (1e6 * t / k for t, k in zip(times, (steps, steps, few), strict=True))
        print(
            f"| {kind} {' × '.join(map(str, shape))} | {mine:.0f} µs | {plain:.0f} µs "
            f"| {mine / plain:.2f} | {theirs:.0f} µs | {theirs / mine:.0f} |"
        )


def second_core() -> None:
    def on(threads: int, run: Callable[[], object]) -> None:
        torch.set_num_threads(threads)
        run()

    print("| case | speed on two threads / on one |")
    for kind, *shape, steps in CASES:
        problem = make_problem(kind, *make_data(kind, *shape))
        run = partial(solver(problem, Topology.ring(shape[0])), steps)
        two, one = race(partial(on, 2, run), partial(on, 1, run))
        print(f"| {kind} {' × '.join(map(str, shape))} | {one / two:.2f} |")


def varying_graphs() -> None:
    problem, ring = make_problem("ridge", *make_data("ridge", 1000, 20, 20)), Topology.ring(1000)
    others = [
        ring.with_link_failures(0.3),
        ring.with_sleeping_agents(0.3),
        Topology.one_peer_exponential(1000),
        Topology.complete(1000),
    ]
    static, *times = race(*(partial(solver(problem, one), 500) for one in [ring, *others]))
    print("| network | time / a static ring's |")
    for topology, seconds in zip(others, times, strict=True):
        print(f"| {topology} | {seconds / static:.2f} |")


def unequal_shards() -> None:
    a, b = (array[0] for array in make_data("logistic", 1, 100_000, 20))
    splits = [np.arange(1, 100) * 1000, np.arange(1, 100) * 10]
    problems = [make_problem("logistic", np.split(a, at), np.split(b, at)) for at in splits]
    even, skewed = race(*(partial(solver(one, Topology.ring(100)), 100) for one in problems))
    print(f"One agent of 100 holds 99% of the rows: {skewed / even:.2f} × the time of equal shards")


def private_kernel() -> None:
    def without(run: Callable[[], object]) -> None:
        with patch("dlearn.mixing.product.csr_matvecs", None):
            run()

    print("| ridge, 20 features | time without SciPy's private kernel / with it |")
    for agents in (12, 64, 200, 1000):
        problem = make_problem("ridge", *make_data("ridge", agents, 20, 20))
        run = partial(solver(problem, Topology.ring(agents)), 500)
        fast, plain = race(run, partial(without, run))
        print(f"| {agents} agents | {plain / fast:.2f} |")


def against_adam() -> None:
    def repeat(optimizer: torch.optim.Optimizer) -> None:
        for _ in range(50):
            optimizer.step()

    print("| 16 models of | step() | Adam's step() | ratio |")
    for widths in [(20, 1), (30, 32, 2), (100, 64, 64, 10), (784, 64, 10), (784, 128, 10)]:
        model = nn.Sequential(*map(nn.Linear, widths, widths[1:]))
        models = nn.ModuleList(copy.deepcopy(model) for _ in range(16))
        for parameter in models.parameters():
            parameter.grad = torch.randn_like(parameter)
        rivals = ATCDIGing(models, Topology.ring(16), LR), torch.optim.Adam(models.parameters())
        ours, adam = (1e3 * t / 50 for t in race(*(partial(repeat, one) for one in rivals)))
        size = sum(parameter.numel() for parameter in model.parameters())
        print(f"| {size:,} parameters | {ours:.2f} ms | {adam:.2f} ms | {ours / adam:.2f} |")


PARTS = {
    "solve": against_rivals,
    "cores": second_core,
    "varying": varying_graphs,
    "shards": unequal_shards,
    "kernel": private_kernel,
    "optimizer": against_adam,
}

if __name__ == "__main__":
    threadpool_limits(1, "blas")
    for name in sys.argv[1:] or PARTS:
        torch.set_num_threads(1)
        PARTS[name]()
        print()
