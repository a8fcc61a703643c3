"""What a run says on the console, and in `summary.json`."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from hydra.utils import to_absolute_path

from dlearn.experiment.folder.plots import format_delta
from dlearn.experiment.job.assembly import Setup
from dlearn.experiment.job.loop import Loop
from dlearn.files.output import listing


def opening(setup: Setup, loop: Loop) -> str:
    data, topology, trainer = setup.data, setup.topology, setup.trainer
    counts = setup.transport.gather([len(data.targets), len(data.test_targets)])
    train, test = map(sum, zip(*counts, strict=True))
    (low, high), lr = trainer.step_sizes.aminmax(), setup.config["lr"]
    steps = f"step {low:.3g}" if low == high else f"steps from {low:.3g} to {high:.3g}"
    split = "as given" if data.agent_names else setup.config["partition"]["name"]
    processes = f" in {setup.transport.size} processes" if setup.transport.size > 1 else ""
    if setup.transport.between_sites:
        processes = f", one at each site (this is {setup.config['site']})"
    local_step = " with AdamW" if setup.config["optimizer"] == "adamw" else ""
    lines = {
        "Data": f"{setup.config['data']['name']}, {train:,} training and {test:,} test rows, "
        f"split {split}",
        "Problem": setup.trainer.title,
        "Network": f"{topology.n:,} agents{processes}, {topology.name}, "
        f"delta = {format_delta(topology.delta)}",
        "Method": f"{type(trainer.engine.algorithm).__name__}{local_step}, {steps}"
        + (f" (lr={lr})" if isinstance(lr, str) else ""),
    }
    # A file's reader reports its own classes, and digits name themselves.
    if data.classes and setup.config["data"]["name"] not in ("file", "digits"):
        mapping = ", ".join(f"{index} = {name}" for index, name in enumerate(data.classes[:12]))
        lines["Classes"] = mapping + (", ..." if len(data.classes) > 12 else "")
    if setup.trainer.step:
        lines["Resumed"] = f"at step {setup.trainer.step:,}"
    if loop.agents_changed:
        change = loop.agent_changes[-1]
        lines["Agents"] = f"left: {listing(change['left'])}; joined: {listing(change['joined'])}"
    return _aligned(lines)


def summarise(setup: Setup, loop: Loop, status: str) -> dict[str, Any]:
    data, trainer, last = setup.data, setup.trainer, dict(loop.history[-1])
    summary = {
        "status": status,
        "steps": last.pop("step"),
        **{name: value for name, value in last.items() if not name.startswith("step_size")},
        "seconds": loop.seconds,
        "algorithm": type(trainer.engine.algorithm).__name__,
        "agents": data.agents,
        "delta": setup.topology.delta,
        **setup.trainer.findings(loop.history),
        "step_sizes": trainer.step_sizes.tolist(),
        "agent_names": data.agent_names,
        "agent_changes": loop.agent_changes,
        "feature_names": data.feature_names,
        "class_names": data.classes,
    }
    if setup.transport.size > 1:
        summary["bytes_sent_by_rank"] = setup.transport.gather(trainer.engine.traffic.wire_bytes)
    return summary


def closing(summary: dict[str, Any], folder: Path, redrawn: bool) -> str:
    outcome = {"max_steps": "stopped at the limit"}.get(summary["status"], summary["status"])
    figures = [
        f"{name.replace('_', ' ')} {summary[name]:.{digits}g}"
        for name, digits in (("residual", 2), ("loss", 4), ("test_accuracy", 4), ("test_rmse", 4))
        if summary.get(name) is not None
    ]
    lines = {
        "Result": f"{outcome} after {summary['steps']:,} steps, {summary['gossip_rounds']:,} "
        f"gossip rounds and {summary['seconds']:.1f} s",
        "": ", ".join(figures),
    }
    if theorem := summary.get("theorem"):
        lines.update(_theorem_lines(theorem, redrawn))
    lines["Folder"] = shown(folder)
    lines["View"] = f"{_tensorboard()} --logdir {shlex.quote(shown(folder))}"
    return _aligned(lines)


def shown(path: Path) -> str:
    here = Path(to_absolute_path("."))  # the user's folder, even under hydra.job.chdir
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def _theorem_lines(theorem: dict[str, Any], redrawn: bool) -> dict[str, str]:
    def rate(value: float | None) -> str:
        return "none" if value is None else f"{value:.4g}" if value >= 1 else format_delta(value)

    if not theorem["holds"]:
        spread = f", whose mean kappa_D = {theorem['mean_kappa_D']:.3g}" if redrawn else ""
        return {"Theorem": f"gives no guarantee for this run{spread}: summary.json says why"}
    return {
        "Theorem": f"covers this run, with kappa-bar = {theorem['kappa_bar']:.3g}",
        "Rate": f"measured {rate(theorem['measured_rate'])} per step, guaranteed "
        f"{rate(theorem['rate'])} (the bound is sufficient, and far from tight)",
    }


def _tensorboard() -> str:
    """A command that works even when the environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    found = shutil.which("tensorboard")
    if not beside.exists() or (found and os.path.samefile(found, beside)):
        return "tensorboard"
    return shlex.quote(shown(beside))


def _aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<9}{text}" for name, text in lines.items())
