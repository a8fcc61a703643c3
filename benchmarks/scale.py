"""Whole runs of the command at large sizes, and what default logging costs.

python benchmarks/scale.py [agents] [wide] [logging]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRAIN = Path(__file__).resolve().parents[1] / "train.py"


def run(*settings: str) -> tuple[dict, float, float]:
    """The summary, the seconds spent outside the training loop, and the peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, TRAIN, "data=synthetic", "tol=0", f"hydra.run.dir={folder}"]
        start = time.perf_counter()
        process = subprocess.Popen([*command, *settings], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"the run with {' '.join(settings)} failed")
        summary = json.loads((Path(folder) / "summary.json").read_text())
    return summary, seconds - summary["seconds"], usage.ru_maxrss * 1024 / 1e9


def show(label: str, *settings: str) -> None:
    summary, outside, memory = run(*settings)
    step = 1e3 * summary["seconds"] / summary["steps"]
    print(f"| {label} | {outside:.0f} s | {step:.1f} ms | {memory:.2f} GB |", flush=True)


def many_agents() -> None:
    print("| network | all but the steps | per step | peak memory |")
    sizes = [("ring", 1000), ("ring", 10_000)]
    families = ("ring", "torus", "random_regular", "small_world", "geometric", "erdos_renyi")
    families += ("star", "complete")
    for name, agents in sizes + [(family, 100_000) for family in families]:
        settings = f"topology={name}", f"agents={agents}", "data.rows=20", "steps=200"
        show(f"{name}, {agents:,} agents", *settings)


def wide_data() -> None:
    show(
        "100 agents × 10 rows × 5,000",
        "agents=100",
        "data.rows=10",
        "data.features=5000",
        "steps=200",
    )


def logging_cost() -> None:
    print("| run | seconds with default logging | without | ratio |")
    for agents, steps in ((12, 200_000), (1000, 40_000)):
        settings = f"agents={agents}", "data.rows=20", f"steps={steps}", "lr=0.001"
        turns = [
            [run(*settings, *extra)[0]["seconds"] for extra in ([], [f"log_every={steps}"])]
            for _ in range(3)
        ]
        logged, silent = map(min, zip(*turns, strict=True))
        label = f"{agents:,} agents, {steps:,} steps"
        print(f"| {label} | {logged:.2f} | {silent:.2f} | {logged / silent:.2f} |")


PARTS = {"agents": many_agents, "wide": wide_data, "logging": logging_cost}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
