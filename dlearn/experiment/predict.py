"""`dlearn-predict RUN_FOLDER FILE`: apply a run's preprocessing and model to new rows."""

from __future__ import annotations

import argparse
import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from dlearn.errors import InputError, is_out_of_memory

OUT_OF_MEMORY = "dlearn-predict: there is not enough memory for {}: predict it in parts"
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
        # Imported this late so that --help need not wait for torch.
        from dlearn.experiment.predictions import write_predictions

        write_predictions(arguments.run, arguments.file, arguments.output, vars(arguments))
    except BrokenPipeError:  # the reader, such as head, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        sys.exit(f"dlearn-predict: {_with_flags(str(error))}")
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        sys.exit(OUT_OF_MEMORY.format(arguments.file))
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


def _with_flags(message: str) -> str:
    """The readers name training's settings; here the same settings are flags."""
    return re.sub(rf"\bdata\.({'|'.join(FORM_OPTIONS)})=", r"--\1=", message)
