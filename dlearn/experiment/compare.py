"""`dlearn-compare FOLDER...`: several runs as one figure and one table."""

import argparse
import csv
import io
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dlearn.errors import InputError
from dlearn.experiment.folder import location, plots, storage
from dlearn.experiment.settings.config import CHANGEABLE, Config, without
from dlearn.experiment.trainers.interface import Metrics
from dlearn.files.output import csv_safe, tolerate_any_text

COSTS = ("steps", "gossip_rounds", "bytes_sent")
RESULTS = ("residual", "loss", "test_accuracy", "test_rmse", "seconds")
MAX_LABEL_SETTINGS = 3


@dataclass
class Run:
    folder: Path
    config: Config
    summary: dict[str, Any]
    history: list[Metrics]


def main() -> None:
    tolerate_any_text()
    parser = argparse.ArgumentParser(
        prog="dlearn-compare",
        description="Plot and list the residual of runs against steps, gossip rounds and bytes.",
    )
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="the folder for comparison.png and comparison.csv; by default the one given or, "
        "if there are several, the current one",
    )
    arguments = parser.parse_args()
    default = arguments.folders[0] if len(arguments.folders) == 1 else Path()
    try:
        print(write_comparison(read_runs(arguments.folders), arguments.output or default))
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")


def read_runs(roots: list[Path]) -> list[Run]:
    paths: dict[Path, Path] = {}
    for root in roots:
        found = [path.parent for path in root.rglob(location.METRICS)]
        if not found:
            raise InputError(f"there is no run in {root}")
        for path in sorted(found, key=lambda path: [part.zfill(9) for part in path.parts]):
            if (path / location.SUMMARY).exists():
                paths.setdefault(path.resolve(), path)
            else:
                print(f"Left out {path}: its run has not ended.", file=sys.stderr)
    if not paths:
        raise InputError("none of these runs has ended")
    return [_read_run(path) for path in paths.values()]


def write_comparison(runs: list[Run], output: Path) -> str:
    """Write the figure and the table, and return the text to show."""
    labelled = dict(zip(_labels(runs), runs, strict=True))
    results = [key for key in RESULTS if any(run.summary.get(key) is not None for run in runs)]
    header = ["run", "status", *COSTS, *results]
    rows: list[list[Any]] = [header]
    rows += [[name, *map(run.summary.get, header[1:])] for name, run in labelled.items()]

    output.mkdir(parents=True, exist_ok=True)
    figure = plots.comparison_figure({name: run.history for name, run in labelled.items()})
    (output / "comparison.png").write_bytes(plots.png(figure))
    table = io.StringIO()
    csv.writer(table).writerows(
        [csv_safe(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    (output / "comparison.csv").write_bytes(table.getvalue().encode())

    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    return "\n".join([*lines, f"\nFigure: {output / 'comparison.png'}"])


def _read_run(path: Path) -> Run:
    summary = storage.read_json(path / location.SUMMARY, "status", "algorithm", *COSTS)
    try:
        with open(path / location.METRICS, newline="", encoding="utf-8-sig") as file:
            history = [
                {name: float(cell) if cell else None for name, cell in row.items()}
                for row in csv.DictReader(file)
            ]
        if not history or not history[0].keys() >= {"step", "residual", *COSTS[1:]}:
            raise ValueError("its columns are not those that dlearn wrote")
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path / location.METRICS} is damaged: {error}") from None
    return Run(path, location.read_config(path), summary, history)


def _labels(runs: list[Run]) -> list[str]:
    """The algorithm and the settings that differ; the folder, where that leaves two alike."""
    ignored = (*CHANGEABLE, "algorithm._target_", "topology.seed")
    configs = [without({**run.config, "rivals": {}}, ignored) for run in runs]
    differing = [
        key
        for key, value in configs[0].items()
        if all(key in other for other in configs) and any(other[key] != value for other in configs)
    ]
    differing.sort(key=lambda key: not key.endswith(".name"))
    labels = [
        " ".join(
            [run.summary["algorithm"]]
            + [
                f"{key.removesuffix('.name')}={config[key]}"[:40]
                for key in differing[:MAX_LABEL_SETTINGS]
            ]
        )
        for run, config in zip(runs, configs, strict=True)
    ]
    return [
        label if labels.count(label) == 1 else f"{label} ({run.folder})"
        for label, run in zip(labels, runs, strict=True)
    ]


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else value
