"""`data.test_path`: a separate file of test rows, encoded as the training rows were."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlearn.data.dataset import HeldOut, Request
from dlearn.data.preprocessing import Schema
from dlearn.data.tables import known
from dlearn.data.tables.bad_cells import handle_bad_cells
from dlearn.data.tables.cells import Cells, number_label
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.locate import Files, locate_test_file
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.roles import Roles
from dlearn.data.tables.table import Options, Table
from dlearn.errors import InputError
from dlearn.files.output import listing

log = logging.getLogger(__name__)


def read_test_file(
    request: Request, files: Files, roles: Roles, schema: Schema, text_target: bool, as_sparse: bool
) -> HeldOut:
    path, private = locate_test_file(request, files)
    with request.transport.together():
        text = [column.name for column in schema.columns if column.categories is not None]
        if text_target:
            text.append(roles.target)
        table = read_table(path, Options.from_settings(request.data, [roles.target], text))
        if schema.impute and not roles.numbered:
            table = _with_absent_columns(table, roles.features)
        known.check_columns(table, schema, roles.numbered_span, roles.unused)
        target = _read_target(table, roles, text_target)
        features = known.read_columns(table, schema.columns, literal=roles.categorical)
        for cause, count in known.new_categories(table, features, schema.columns):
            log.warning(f"{cause}; {count:,} such cell(s) were imputed")
        kept = handle_bad_cells([table], features, [target], request.data.get("missing", "error"))
        if schema.classes is None:
            targets = target.data
        else:
            targets = _match_classes(target, schema.classes, path, table.rows[kept])
        matrix = Encoder(features, schema.columns).build(as_sparse, path, "keep fewer test rows")
    log.info(f"Testing on {len(targets):,} rows of {path}, and training on all of data.path")
    return HeldOut(matrix, targets, private)


def _with_absent_columns(table: Table, features: list[str]) -> Table:
    """Empty cells for the features that the table lacks.

    Not where columns go by position, since there an absent one moves those after it.
    """
    absent = [name for name in features if not table.has(name) and not name.isdecimal()]
    if len(absent) in (0, len(features)):
        return table
    log.warning(f"{table.path} lacks the columns {listing(absent)}, so they are imputed")
    empty = [Cells(np.full(len(table.rows), np.nan)) for _ in absent]
    return replace(table, names=[*table.names, *absent], cells=[*table.cells, *empty])


def _read_target(table: Table, roles: Roles, as_text: bool) -> Values:
    if not table.has(roles.target):
        raise InputError(
            f"data.test_path: {table.path} lacks the target {roles.target!r}. "
            f"Its columns are {listing(table.all_names, 40)}"
        )
    if as_text:
        return Values.text([table], roles.target, literal=roles.target in roles.categorical)
    return Values.numbers([table], roles.target)


def _match_classes(target: Values, classes: list[str], path: Path, rows: np.ndarray) -> np.ndarray:
    """Each row's class. Some published test files end every line, so every label, with a dot."""
    if target.labels is None:
        numbers, codes = np.unique(target.data, return_inverse=True)
        target = Values(target.name, codes, [number_label(number) for number in numbers.tolist()])
    labels = target.labels or []
    dotted = [x for x in labels if x not in classes and x.endswith(".") and x[:-1] in classes]
    if dotted:
        log.warning(
            f"{path}: the labels {listing(dotted)} differ from the training classes by a trailing "
            "dot, and are read without it"
        )
        target = Values(target.name, target.data, [x[:-1] if x in dotted else x for x in labels])
    positions = target.positions(classes)
    unknown = positions < 0
    if unknown.any():
        others = [labels[code] for code in np.unique(target.data[unknown])]
        raise InputError(
            f"data.test_path: {path} has the labels {listing(others)} (first in row "
            f"{rows[unknown][0]}), but the training classes are {listing(classes)}. "
            "Write the labels alike in both files, or remove those rows"
        )
    return positions.astype(np.int64)
