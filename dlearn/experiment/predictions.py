"""A trained run's predictions for new rows, as CSV."""

from __future__ import annotations

import csv
import io
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import torch
from torch import Tensor

from dlearn.data.new_rows import read_rows
from dlearn.data.preprocessing import Preprocessing
from dlearn.errors import InputError
from dlearn.experiment.folder import storage
from dlearn.experiment.folder.location import COEFFICIENTS, METRICS, SITES
from dlearn.experiment.folder.models import BATCH_ROWS, DESCRIPTION, apply_model, load_model
from dlearn.files.output import csv_safe, tolerate_any_text


def write_predictions(
    run: Path, source: Path, output: Path | None, settings: Mapping[str, Any]
) -> None:
    """To `output`, or to standard output. `settings` say how to read `source`."""
    if output and output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"-o {output} would overwrite the input: choose another name")
    if output and output.exists() and _belongs_to(run, output):
        raise InputError(f"-o {output} would overwrite a file of the run: choose another name")
    preprocessing = Preprocessing.load(run)
    model = load_model(run)
    origins, features, offsets = read_rows(source, preprocessing, settings)
    outputs = apply_model(model, features)
    if storage.read_json(run / DESCRIPTION).get("link") == "log":
        outputs = (outputs if offsets is None else outputs + offsets[:, None]).exp()
    finite = outputs.isfinite().all(1).numpy()
    if not finite.all():
        row = int(finite.argmin())
        raise InputError(
            f"the model's output for {source}, row {origins[row]} is not finite: check "
            "that the run converged and that the row's values are in range"
        )
    schema = preprocessing.schema
    header = ["file" if schema.image_shape else "row", "prediction"]
    header += [f"probability_{name}" for name in schema.classes or ()]
    lines = (
        [csv_safe(str(origin)), *cells]
        for origin, cells in zip(origins, _predictions(outputs, schema.classes), strict=True)
    )
    if output is None:
        _write(_standard_output(), header, lines)
    else:
        with output.open("w", encoding="utf-8", errors="surrogateescape", newline="") as stream:
            _write(stream, header, lines)


def _standard_output() -> TextIO:
    """A terminal gets escapes for letters that it cannot show. A file or a pipe gets UTF-8."""
    tolerate_any_text()
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    return sys.stdout


def _belongs_to(run: Path, path: Path) -> bool:
    inside = path.resolve().parent == run.resolve()
    return inside and (path.suffix != ".csv" or path.name in (METRICS, COEFFICIENTS, SITES))


def _predictions(outputs: Tensor, classes: list[str] | None) -> Iterator[list[Any]]:
    """For each row, its value; or its class and the probability of every class."""
    if classes is not None and outputs.shape[1] == 1:  # the logit of the second class
        outputs = torch.cat([torch.zeros_like(outputs), outputs], dim=1)
    for batch in outputs.split(BATCH_ROWS):
        if classes is None:
            yield from batch.tolist()
            continue
        for best, shares in zip(batch.argmax(1).tolist(), batch.softmax(1).tolist(), strict=True):
            yield [csv_safe(classes[best]), *(f"{share:.6g}" for share in shares)]


def _write(stream: TextIO, header: list[str], lines: Iterator[list[Any]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(lines)
    stream.flush()
