"""What a run says on the console, and in `summary.json`."""

import os
import shlex
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.utils import to_absolute_path

from dlearn.experiment.folder.location import COEFFICIENTS
from dlearn.experiment.folder.plots import format_delta
from dlearn.experiment.job.assembly import Setup
from dlearn.experiment.job.loop import Loop
from dlearn.experiment.results.coefficients import Coefficients
from dlearn.files.output import listing
from dlearn.solver.newton import Newton


def opening(setup: Setup, loop: Loop) -> str:
    data, topology = setup.data, setup.topology
    train, test = setup.training_rows, setup.test_rows
    split = "as given" if data.agent_names else setup.config["partition"]["name"]
    processes = f" in {setup.transport.size} processes" if setup.transport.size > 1 else ""
    if setup.transport.between_sites:
        processes = f", one at each site (this is {setup.config['site']})"
    lines = {
        "Data": f"{setup.config['data']['name']}, {train:,} training and {test:,} test rows, "
        f"split {split}",
        "Problem": setup.trainer.title,
        "Network": f"{topology.n:,} agents{processes}, {topology.name}, "
        f"delta = {format_delta(topology.delta)}",
        "Method": _method(setup),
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


def summarise(
    setup: Setup, loop: Loop, status: str, scores: dict[str, Any], findings: dict[str, Any]
) -> dict[str, Any]:
    data, trainer, last = setup.data, setup.trainer, dict(loop.history[-1])
    summary = {
        "status": status,
        "steps": last.pop("step"),
        **scores,
        **{name: value for name, value in last.items() if not name.startswith("step_size")},
        "seconds": loop.seconds,
        "algorithm": trainer.method,
        "agents": data.agents,
        "delta": setup.topology.delta,
        **findings,
        "step_sizes": trainer.step_sizes.tolist(),
        "agent_names": data.agent_names,
        "agent_changes": loop.agent_changes,
        "feature_names": data.feature_names,
        "class_names": data.classes,
        "data_notices": setup.notices,
    }
    if setup.transport.size > 1:
        own = [trainer.traffic.wire_bytes, asdict(setup.transport.usage)]
        gossip, everything = zip(*setup.transport.gather(own), strict=True)
        summary.update(bytes_sent_by_rank=gossip, traffic_by_rank=everything)
    return summary


def closing(
    summary: dict[str, Any], coefficients: Coefficients | None, folder: Path, redrawn: bool
) -> str:
    outcomes = {"max_steps": "stopped at the limit", "no_optimum": "found no finite optimum"}
    outcome, is_newton = outcomes.get(summary["status"]), summary["algorithm"] == Newton.method
    work = "sums, {:,} hops" if is_newton else "steps, {:,} gossip rounds"
    lines = {
        "Result": f"{outcome or summary['status']} after {summary['steps']:,} "
        f"{work.format(summary['gossip_rounds'])} and {summary['seconds']:.1f} s",
        "": ", ".join(_figures(summary, with_residual=not is_newton)),
    }
    if theorem := summary.get("theorem"):
        lines.update(_theorem_lines(theorem, redrawn))
    if coefficients:
        lines["Terms"] = f"{len(coefficients.table):,}, in {COEFFICIENTS}"
    if notices := summary["data_notices"]:
        lines["Notices"] = f"{len(notices)} about the data: see above, or summary.json"
    lines["Folder"] = shown(folder)
    lines["View"] = f"{_tensorboard()} --logdir {shlex.quote(shown(folder))}"
    return "\n\n".join([_aligned(lines), *(coefficients.printed() if coefficients else [])])


def shown(path: Path) -> str:
    here = Path(to_absolute_path("."))  # the user's folder, even under hydra.job.chdir
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def _method(setup: Setup) -> str:
    if setup.trainer.method == Newton.method:
        return "Newton, on exact sums along the graph's links"
    (low, high), lr = setup.trainer.step_sizes.aminmax(), setup.config["lr"]
    steps = f"step {low:.3g}" if low == high else f"steps from {low:.3g} to {high:.3g}"
    local_step = " with AdamW" if setup.config["optimizer"] == "adamw" else ""
    chosen = f" (lr={lr})" if isinstance(lr, str) else ""
    return f"{setup.trainer.method}{local_step}, {steps}{chosen}"


def _figures(summary: dict[str, Any], with_residual: bool) -> list[str]:
    labels = {"loss": "loss"}
    for prefix, rows in (("test", "test"), ("train", "training")):
        labels[f"{prefix}_accuracy"] = f"{rows} accuracy"
        labels[f"{prefix}_majority_accuracy"] = "always the largest class"
        labels[f"{prefix}_auc"] = "AUC"
        labels[f"{prefix}_rmse"] = f"{rows} rmse"
    figures = [
        f"{label} {summary[key]:.4g}"
        for key, label in labels.items()
        if summary.get(key) is not None
    ]
    if with_residual and summary.get("residual") is not None:
        figures.insert(0, f"residual {summary['residual']:.2g}")
    return figures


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
