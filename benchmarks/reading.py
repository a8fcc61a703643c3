"""Time and peak memory of `dlearn.data.load` on tables of growing length (Linux).

    python benchmarks/reading.py [--rows 100000 1000000] [--forms csv parquet ...]

Each figure is one load in a fresh process, on one thread: processor seconds, and the rise in
resident memory, both without the imports.
"""

import argparse
import importlib
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

FORMS = [
    *("csv", "csv.gz", "european", "currency", "folder", "parquet", "npz", "libsvm", "xlsx"),
    *("sparse", "one-hot"),
]
NUMERIC_COLUMNS = 20
AGENTS = 100
SPARSE_FEATURES = 100_000
CATEGORIES = 10_000


def write(form: str, rows: int, folder: Path) -> Path:
    """20 numeric columns and a label; and a text column of 5 categories, if the form allows."""
    rng = np.random.default_rng(0)
    features = rng.normal(0, 100, (rows, NUMERIC_COLUMNS)).round(4)
    labels = rng.integers(0, 2, rows)
    frame = pd.DataFrame(features).add_prefix("x")
    frame = frame.assign(kind=rng.choice(list("abcde"), rows), label=labels)
    path = folder / f"table.{form}"
    match form:
        case "csv":
            frame.to_csv(path, index=False)
        case "csv.gz":
            frame.to_csv(path, index=False, compression={"method": "gzip", "compresslevel": 1})
        case "european":
            frame.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16")
        case "currency":
            frame.assign(x0=(1000 * frame.x0).map("${:,.2f}".format)).to_csv(path, index=False)
        case "folder":
            path.mkdir()
            for agent in range(AGENTS):
                frame[agent::AGENTS].to_csv(path / f"{agent}.csv", index=False)
        case "parquet":
            frame.to_parquet(path)
        case "npz":
            np.savez(path, X=features, label=labels)
        case "libsvm":
            pairs = [f"{index + 1}:%.4f" for index in range(NUMERIC_COLUMNS)]
            np.savetxt(path, np.column_stack([labels, features]), fmt=" ".join(["%d", *pairs]))
        case "sparse":
            band = SPARSE_FEATURES // NUMERIC_COLUMNS
            indices = rng.integers(1, band + 1, features.shape) + band * np.arange(NUMERIC_COLUMNS)
            pairs = np.dstack([indices, features]).reshape(rows, -1)
            np.savetxt(path, np.column_stack([labels, pairs]), "%d" + " %d:%.4f" * NUMERIC_COLUMNS)
        case "one-hot":
            kinds = [f"k{kind}" for kind in rng.integers(0, CATEGORIES, rows)]
            frame.assign(kind=kinds).to_csv(path, index=False)
        case "xlsx":
            from openpyxl import Workbook

            book = Workbook(write_only=True)
            sheet = book.create_sheet()
            sheet.append(list(frame.columns))
            for row in frame.itertuples(index=False):
                sheet.append(row)
            book.save(path)
    return path


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(path: Path) -> tuple[float, float]:
    from dlearn.data import load
    from dlearn.transport import Alone

    for module in ("dlearn.data.tables.source", "sklearn.datasets"):
        importlib.import_module(module)
    settings = {"name": "file", "path": str(path), "target": "label"}
    before, start = megabytes("VmRSS"), time.process_time()
    load(settings, {"name": "iid"}, agents=AGENTS, task=None, seed=0, transport=Alone())
    return time.process_time() - start, megabytes("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and peak memory of reading tables.")
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    print("| form |", *(f"{rows:,} rows |" for rows in arguments.rows))
    print("|---|" + "---|" * len(arguments.rows))
    spawn = multiprocessing.get_context("spawn")
    for form in arguments.forms:
        cells = []
        for rows in arguments.rows:
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as fresh:
                seconds, peak = fresh.submit(measure, write(form, rows, Path(folder))).result()
            cells.append(f"{seconds:.1f} s, {peak:,.0f} MB |")
        print(f"| {form} |", *cells, flush=True)


if __name__ == "__main__":
    main()
