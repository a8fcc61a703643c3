"""New rows, encoded the way that a run encoded its training rows."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dlearn.data.limits import check_size
from dlearn.data.preprocessing import Column, Preprocessing
from dlearn.data.tables.encode import Values, encode, refuse_bad_cells
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.output import listing

log = logging.getLogger(__name__)

REMEDY = "Correct it, or pass --missing=impute to use the training rows' mean"


def read_new_rows(
    path: Path, preprocessing: Preprocessing, settings: Mapping[str, Any]
) -> tuple[Sequence[int | str], np.ndarray]:
    """Where each row came from, and its features: not standardised, and uint8 for images."""
    schema = preprocessing.schema
    if schema.image_shape is not None:
        from dlearn.data.images.folder import list_images, read_images

        if not path.exists():
            raise InputError(f"there is no image or folder {path}")
        paths = list_images(path) if path.is_dir() else [path]
        width = int(np.prod(schema.image_shape))
        check_size(path, len(paths), width, "predict in parts", images=True)
        return [str(image) for image in paths], read_images(paths, schema.image_shape)

    names = [column.name for column in schema.columns]
    text = [column.name for column in schema.columns if column.categories is not None]
    options = replace(Options.from_settings(settings, names, text), usual_decimal=schema.decimal)
    table = read_table(path, options)
    _check_columns(table, names, schema.target)
    check_size(path, len(table.rows), len(preprocessing.mean), "predict in parts")
    impute = settings["missing"] == "impute" if settings.get("missing") else schema.impute
    values = [_read_column(table, column, impute) for column in schema.columns]
    if not impute:
        refuse_bad_cells([table], values, REMEDY)
    elif faulty := [value.name for value in values if value.bad.any()]:
        log.warning(f"Imputed the bad cells of {listing(faulty)} with the training rows' mean")
    features = encode(values, schema.columns)
    np.copyto(features, preprocessing.mean.numpy(), where=np.isnan(features))
    return table.rows.tolist(), features


def _check_columns(table: Table, names: list[str], target: str) -> None:
    absent = [name for name in names if name_key(name) not in table.columns]
    # A LIBSVM file leaves out features that are zero throughout, but it cannot have other names.
    if absent and not (table.sparse and all(name[1:].isdecimal() for name in absent)):
        by_position = all(name.isdecimal() for name in [*names, target])
        placeholder = ". Keep every column in its place, the target's too" if by_position else ""
        raise InputError(
            f"{table.path} lacks the model's columns {listing(absent)}. "
            f"Its columns are {listing(table.names, 40)}{placeholder}"
        )
    known = {name_key(name) for name in [*names, target]}
    others = [name for name in table.names if name_key(name) not in known]
    if others:
        log.info(f"{table.path}: the model does not use {listing(others)}")


def _read_column(table: Table, column: Column, impute: bool) -> Values:
    if column.categories is None:
        return Values.numbers([table], column.name)
    # Read literally, since NA may be one of the run's categories.
    values = Values.text([table], column.name, literal=True)
    new = ~values.bad & (values.positions(column.categories) < 0)
    if new.any():
        row = int(new.argmax())
        cause = (
            f"{table.place(row, column.name)}: {table[column.name].show(row)!r} is none of the "
            f"training categories, {listing(column.categories)}"
        )
        if not impute:
            raise InputError(f"{cause}. {REMEDY}")
        log.warning(f"{cause}; {int(new.sum()):,} such cell(s) were imputed")
    return values
