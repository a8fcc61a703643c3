"""`dlearn-predict RUN_FOLDER FILE`: apply a run's preprocessing and model to new rows."""

from __future__ import annotations

import argparse
import csv
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import torch
from torch import Tensor

from dlearn.data.new_rows import read_new_rows
from dlearn.data.preprocessing import Preprocessing
from dlearn.errors import InputError
from dlearn.experiment.folder.location import METRICS
from dlearn.experiment.folder.models import load_model
from dlearn.files.output import csv_safe

BATCH_ROWS = 1024
FORM_OPTIONS = {
    "encoding": "such as cp1252 or shift_jis",
    "delimiter": "comma, semicolon, tab, pipe, space, or the character",
    "decimal": "point or comma",
    "header": "the row that holds the column names, from 1; 0 if there is none",
    "sheet": "the name of an xlsx sheet",
}


class _Notices(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _with_flags(record.getMessage())


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setFormatter(_Notices())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    try:
        _run(arguments)
    except BrokenPipeError:  # the reader, such as head, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        sys.exit(f"dlearn-predict: {_with_flags(str(error))}")
    except KeyboardInterrupt:
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dlearn-predict", description="Predict new rows with a trained run, as CSV."
    )
    parser.add_argument("run", metavar="RUN_FOLDER", type=Path, help="the folder of a finished run")
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="a table, or an image or a folder of images"
    )
    parser.add_argument("-o", "--output", metavar="OUT", type=Path, help="default: standard output")
    parser.add_argument(
        "--missing",
        choices=["error", "impute"],
        help="for bad cells and new categories; default: impute only if the run did",
    )
    form = parser.add_argument_group("the file's form, which is detected unless given")
    for name, meaning in FORM_OPTIONS.items():
        form.add_argument(f"--{name}", type=int if name == "header" else str, help=meaning)
    return parser


def _run(arguments: argparse.Namespace) -> None:
    output, source = arguments.output, arguments.file
    if output and output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"-o {output} would overwrite the input: choose another name")
    if output and output.exists() and _belongs_to(arguments.run, output):
        raise InputError(f"-o {output} would overwrite a file of the run: choose another name")
    preprocessing = Preprocessing.load(arguments.run)
    model = load_model(arguments.run)
    origins, features = read_new_rows(source, preprocessing, vars(arguments))
    schema = preprocessing.schema
    outputs = _apply(model, features, divisor=255 if schema.image_shape else 1)
    for row in (~outputs.isfinite().all(1)).nonzero()[:1]:
        raise InputError(
            f"the model's output for {source}, row {origins[row]} is not finite: check that the "
            "run converged and that the row's values are in range"
        )
    header = ["file" if schema.image_shape else "row", "prediction"]
    header += [f"probability_{name}" for name in schema.classes or ()]
    lines = (
        [csv_safe(str(origin)), *cells]
        for origin, cells in zip(origins, _predictions(outputs, schema.classes), strict=True)
    )
    if output is None:
        _write(sys.stdout, header, lines)
    else:
        with output.open("w", encoding="utf-8", newline="") as stream:
            _write(stream, header, lines)


def _belongs_to(run: Path, path: Path) -> bool:
    inside = path.resolve().parent == run.resolve()
    return inside and (path.suffix != ".csv" or path.name == METRICS)


@torch.no_grad()
def _apply(model: torch.nn.Module, features: np.ndarray, divisor: int) -> Tensor:
    batches = torch.from_numpy(features).split(BATCH_ROWS)
    return torch.cat([model(batch.double() / divisor) for batch in batches]).double()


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


def _with_flags(message: str) -> str:
    """The readers name training's settings; here the same settings are flags."""
    return re.sub(rf"\bdata\.({'|'.join(FORM_OPTIONS)})=", r"--\1=", message)
