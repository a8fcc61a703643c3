"""Seconds to a fixed accuracy between distant sites: LocalDIGing, DDP, PowerSGD and DiLoCo.

python benchmarks/slow_links.py 4 --delay 25 benchmarks/time_to_accuracy.py FOLDER race SEED [NAMES]
python benchmarks/time_to_accuracy.py draw
torchrun --nproc-per-node 4 benchmarks/time_to_accuracy.py FOLDER tune [NAMES]

Four ranks hold Fashion-MNIST, sorted by class, and train a million parameters with AdamW at a
constant step. The clock stops while they test. `tune` finds the steps and momenta in METHODS: at
seed 0, those that need the fewest batches. `draw` shows the races that have been run.
"""

import gc
import itertools
import json
import math
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from distributed import network, report, with_ddp, with_power_sgd
from local_steps import fashion, tuned
from matplotlib.figure import Figure
from rivals import DiLoCo
from torch import Tensor, nn

from dlearn import LocalDIGing, Topology
from dlearn.experiment.trainers.batches import Batches

RANKS, ROUND, TARGET = 4, 16, 80.0
MOST_STEPS, MOST_SECONDS = 640, 90  # in `tune`, and in `race`
ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "outputs" / "time_to_accuracy"

Curve = list[tuple[int, float, float]]  # steps, seconds, accuracy
Run = tuple[nn.Module, Any, Callable[[], Tensor]]  # model, optimizer, the parameters to test


class Method(NamedTuple):
    build: Callable[[nn.Module, float, Any], Run]
    lr: float
    outers: tuple[Any, ...] = (None,)  # outer momenta, the best first
    batch: int = 32
    test_every: int = ROUND


def flat(tensors: Any) -> Tensor:
    return nn.utils.parameters_to_vector(tensors)


def ours(model: nn.Module, lr: float, outer: float) -> Run:
    graph = Topology.complete(RANKS).compressed(4)
    options: dict[str, Any] = {"local_steps": ROUND, "outer_momentum": outer}
    optimizer = LocalDIGing(model, graph, lr, optimizer_class=torch.optim.AdamW, **options)
    return model, optimizer, lambda: optimizer.state["algorithm"]["answer"][0]


def averaged(wrap: Callable[..., Any], model: nn.Module, lr: float, _: None) -> Run:
    wrapped = wrap(model)[0]
    optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
    return wrapped, optimizer, lambda: flat(model.parameters())


def all_reduced(tensors: list[Tensor]) -> list[Tensor]:
    """In half precision, which DiLoCo is known to bear."""
    total = flat(tensors).half()
    dist.all_reduce(total)
    parts = (total.float() / RANKS).split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def diloco(model: nn.Module, lr: float, outer: tuple[float, float]) -> Run:
    inner = torch.optim.AdamW(model.parameters(), lr, fused=True)
    optimizer = DiLoCo(inner, all_reduced, ROUND, outer)
    return model, optimizer, lambda: flat(optimizer.average)


METHODS = {
    "LocalDIGing": Method(ours, 0.00025, (0.7, 0.5, 0.85)),
    "DiLoCo": Method(diloco, 0.00025, ((1, 0.5), (1, 0.7), (0.7, 0.9))),
    "PowerSGD": Method(partial(averaged, with_power_sgd), 0.001, test_every=4),
    "PowerSGD-256": Method(partial(averaged, with_power_sgd), 0.002, batch=256, test_every=2),
    "DDP-256": Method(partial(averaged, with_ddp), 0.002, batch=256, test_every=2),
}


@cache
def curve(method: Method, seed: int, is_over: Callable[[int, float, float], bool]) -> Curve:
    data, rank = fashion(sys.argv[1], "sorted", RANKS), dist.get_rank()
    model, optimizer, parameters = method.build(network(seed), method.lr, method.outers[0])
    batches, tested = Batches(data.sizes, data.held, method.batch, seed), network()
    inputs, targets = data.test_features[rank::RANKS].float(), data.test_targets[rank::RANKS]
    points: Curve = [(0, 0.0, 10.0)]
    for end in itertools.count(method.test_every, method.test_every):
        dist.barrier()
        start = time.perf_counter()
        for step in range(end - method.test_every, end):
            rows = batches.rows(step)[rank]
            optimizer.zero_grad()
            outputs = model(data.features[rows].float().flatten(1))
            nn.functional.cross_entropy(outputs, data.targets[rows]).backward()
            optimizer.step()
        seconds = time.perf_counter() - start
        with torch.no_grad():
            nn.utils.vector_to_parameters(parameters(), tested.parameters())
            right = (tested(inputs.flatten(1)).argmax(1) == targets).double().mean()
        means = torch.tensor([seconds, 100 * right]) / RANKS
        dist.all_reduce(means)
        points.append((end, points[-1][1] + means[0].item(), means[1].item()))
        if is_over(*points[-1]):
            break
    accuracies = " ".join(f"{accuracy:.1f}" for *_, accuracy in points)
    report(f"  lr {method.lr:g}, outer {method.outers[0]}, seed {seed}: {accuracies}")
    return points


def tune(*names: str) -> None:
    def is_over(steps: int, _: float, accuracy: float) -> bool:
        return accuracy >= TARGET or steps >= MOST_STEPS

    def score(method: Method, lr: float, outer: Any) -> tuple[float, float]:
        points = curve(method._replace(lr=lr, outers=(outer,)), 0, is_over)
        return -points[-1][0], max(accuracy for *_, accuracy in points)

    for name in names or METHODS:
        method = METHODS[name]
        report(f"{name}: {tuned(partial(score, method), method.lr, method.outers)}")


def race(seed: str, *names: str) -> None:
    def is_over(_: int, seconds: float, accuracy: float) -> bool:
        return accuracy >= TARGET or seconds > MOST_SECONDS

    for name in names or METHODS:
        points = curve(METHODS[name], int(seed), is_over)
        report(f"{name}: {seconds_to_target(points):.1f} s")
        if dist.get_rank() == 0:
            RESULTS.mkdir(parents=True, exist_ok=True)
            (RESULTS / f"{name} {seed}.json").write_text(json.dumps(points))


def seconds_to_target(points: Curve) -> float:
    return next((seconds for _, seconds, accuracy in points if accuracy >= TARGET), math.inf)


def draw() -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    print(f"| method | seconds to {TARGET:g}%, by seed | median |")
    for name in METHODS:
        curves = [json.loads(path.read_text()) for path in sorted(RESULTS.glob(f"{name} *"))]
        times = list(map(seconds_to_target, curves))
        by_seed = ", ".join(f"{seconds:.0f}" for seconds in times)
        print(f"| {name} | {by_seed} | {statistics.median(times):.0f} |")
        axes.plot(*list(zip(*curves[0], strict=True))[1:], label=name)
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.set(xlabel="seconds", ylabel="test accuracy, %", xlim=(0, MOST_SECONDS), ylim=(50, 85))
    axes.legend(loc="lower right")
    figure.savefig(ROOT / "docs" / "figures" / "time_to_accuracy.png", dpi=120)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    if sys.argv[1] == "draw":
        draw()
    else:
        dist.init_process_group("gloo")
        {"tune": tune, "race": race}[sys.argv[2]](*sys.argv[3:])
        gc.collect()  # A DDP that outlives its group aborts the process.
        dist.barrier()
        dist.destroy_process_group()
