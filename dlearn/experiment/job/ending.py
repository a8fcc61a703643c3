"""What a run leaves behind. Every rank works it out, and a main rank writes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from dlearn.experiment.folder import location, models, plots, storage
from dlearn.experiment.job import report
from dlearn.experiment.job.assembly import Setup
from dlearn.experiment.job.loop import Loop
from dlearn.experiment.results.coefficients import Coefficients
from dlearn.experiment.results.scores import Scores, score


@dataclass
class Ending:
    summary: dict[str, Any]
    verdict: str | None
    model: tuple[nn.Module, dict[str, Any]] | None  # None after a divergence
    coefficients: Coefficients | None
    scores: Scores


def conclude(setup: Setup, loop: Loop, status: str) -> Ending:
    trainer, model, table, scores = setup.trainer, None, None, Scores({}, [])
    findings = trainer.findings(loop.history)
    if status != "diverged":
        model, table = trainer.export(), trainer.coefficients(status)
        on_test_rows = setup.test_rows > 0
        outputs, min_count = trainer.outputs(on_test_rows), setup.config["data"].get("min_count", 3)
        scores = score(outputs, setup.data, setup.transport, on_test_rows, int(min_count))
    verdict = None if status == "interrupted" else trainer.verdict(status)
    if table:
        findings.update(coefficient_legend=table.legend, coefficient_notes=table.notes)
    summary = report.summarise(setup, loop, status, scores.overall, findings)
    return Ending(summary, verdict, model, table, scores)


def write(ending: Ending, setup: Setup, loop: Loop, folder: Path) -> None:
    if ending.model:
        models.save_model(folder, *ending.model)
    else:  # What is there dates from before a resume, and is not what the summary says.
        set_aside(folder, "before_divergence")
    if ending.scores.sites:
        storage.write_table(folder / location.SITES, pd.DataFrame(ending.scores.sites))
    if table := ending.coefficients:
        storage.write_table(folder / location.COEFFICIENTS, table.table)
        figure = plots.forest_figure(table.table[~table.is_intercept], table.ratio, table.legend)
        storage.write_bytes(folder / location.FOREST, plots.png(figure))
    storage.write_json(folder / location.SUMMARY, ending.summary)
    title = f"{setup.trainer.method} on {setup.config['data']['name']}, {setup.topology.name}"
    picture = plots.png(plots.convergence_figure(loop.history, title))
    storage.write_bytes(folder / "convergence.png", picture)


def set_aside(folder: Path, label: str) -> None:
    """Rename the files that describe an earlier model."""
    for name in (models.WEIGHTS, location.COEFFICIENTS, location.FOREST, location.SITES):
        if (path := folder / name).exists():
            path.replace(path.with_suffix(f".{label}{path.suffix}"))
