"""`data.test_path`: separate files of test rows, encoded as the training rows were."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from scipy import sparse

from dlearn.data.dataset import HeldOut, Request, Samples
from dlearn.data.peers import Peers
from dlearn.data.tables import known
from dlearn.data.tables.bad_cells import Losses, handle_bad_cells, report_losses
from dlearn.data.tables.cells import Cells
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.locate import Files, locate_test_files
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.roles import Roles
from dlearn.data.tables.table import Options, Table
from dlearn.data.tables.target import Target
from dlearn.errors import InputError
from dlearn.files.output import listing

log = logging.getLogger(__name__)


def read_test_files(
    request: Request, files: Files, roles: Roles, target: Target, training: Samples, everyone: Peers
) -> HeldOut:
    """This also counts the test rows into the sites of `training`, where their sites are known."""
    names = [site.name for site in training.census.sites]
    held = training.private_to or request.transport.block(training.agents)
    own = [everyone.rank] if training.owners is None else held
    site_of, private = locate_test_files(request, files, names, own, everyone)
    text = [column.name for column in training.schema.columns if column.categories is not None]
    text += [name for name in [roles.agent, roles.target if target.is_text else None] if name]
    options = Options.from_settings(request.data, [roles.target], text)
    parts = [
        _encode(read_table(path, options), site, request, roles, target, training)
        for path, site in site_of.items()
    ]

    def joined(name: str, empty: np.ndarray) -> np.ndarray:
        return np.concatenate([empty[:0], *(getattr(rows, name) for rows, _ in parts)])

    stack = sparse.vstack if sparse.issparse(training.features) else np.concatenate
    test = HeldOut(
        stack([training.features[:0], *(rows.features for rows, _ in parts)]),
        joined("targets", training.targets),
        None if training.offsets is None else joined("offsets", training.offsets),
        sites=joined("sites", np.zeros(0, dtype=np.int64)),
        private=private,
        file_rows=[len(rows.targets) for rows, _ in parts],
    )
    assert test.sites is not None
    lost, by_site = everyone.share(
        test_losses=[losses.counts() for _, losses in parts],
        test_rows=np.bincount(test.sites + 1, minlength=len(names) + 1).tolist(),
    )
    ranks = slice(None if private else 1)  # All have read a shared file.
    first = next((losses.first for _, losses in parts if losses.first), None)
    rows = report_losses([one for part in lost[ranks] for one in part], request.missing, first).rows
    log.info(f"Testing on {rows:,} rows of data.test_path, and training on all of data.path")
    unknown, *counts = np.sum(by_site[ranks], axis=0).tolist()
    if unknown or not names:
        return replace(test, sites=None)
    for site, count in zip(training.census.sites, counts, strict=True):
        site.held_out = count
    return test


def _encode(
    table: Table,
    site: int | None,
    request: Request,
    roles: Roles,
    target: Target,
    training: Samples,
) -> tuple[HeldOut, Losses]:
    schema, names = training.schema, [site.name for site in training.census.sites]
    if roles.site is not None and site is not None:
        table = table.with_columns({roles.site: Cells(np.full(len(table.rows), names[site]))})
    if schema.impute and not roles.numbered:
        table = _with_absent_columns(table, [column.name for column in schema.columns])
    known.check_columns(table, schema, roles.numbered_span, roles.unused)
    outcome = _read_target(table, roles, target.is_text)
    offset = None if roles.offset is None else Values.numbers([table], roles.offset)
    literal = {*roles.categorical, *filter(None, [roles.site])}
    features = known.read_columns(table, schema.columns, literal)
    for cause, count in known.new_categories(table, features, schema.columns):
        log.warning(f"{cause}; {count:,} such cell(s) were imputed")
    essential = [column for column in (outcome, offset) if column is not None]
    losses = handle_bad_cells([table], features, essential, request.missing)
    sites = np.full(len(table.rows), -1 if site is None else site)
    if roles.agent is not None and table.has(roles.agent):
        sites = Values.text([table], roles.agent, literal=True).positions(names)
    as_sparse = sparse.issparse(training.features)
    rows = HeldOut(
        Encoder(features, schema.columns).build(as_sparse, table.path, "keep fewer test rows"),
        outcome.data if target.classes is None else _match(outcome, target, table, losses.kept),
        None if offset is None else offset.data,
        sites[losses.kept],
    )
    return rows, losses


def _with_absent_columns(table: Table, features: list[str]) -> Table:
    """Empty cells for the features that the table lacks.

    Not where columns go by position, since there an absent one moves those after it.
    """
    absent = [name for name in features if not table.has(name) and not name.isdecimal()]
    if len(absent) in (0, len(features)):
        return table
    log.warning(f"{table.path} lacks the columns {listing(absent)}, so they are imputed")
    return table.with_columns({name: Cells(np.full(len(table.rows), np.nan)) for name in absent})


def _read_target(table: Table, roles: Roles, as_text: bool) -> Values:
    if not table.has(roles.target):
        raise InputError(
            f"data.test_path: {table.path} lacks the target {roles.target!r}. "
            f"Its columns are {listing(table.all_names, 40)}"
        )
    if as_text:
        return Values.text([table], roles.target, literal=roles.target in roles.categorical)
    return Values.numbers([table], roles.target)


def _match(column: Values, target: Target, table: Table, kept: np.ndarray) -> np.ndarray:
    """Each row's class. Some published test files end every line, so every label, with a dot."""
    column = column.as_categories()
    labels, classes = column.labels or [], target.labels
    dotted = [x for x in labels if x not in classes and x.endswith(".") and x[:-1] in classes]
    if dotted:
        log.warning(
            f"{table.path}: the labels {listing(dotted)} differ from the training classes by a "
            "trailing dot, and are read without it"
        )
        column = replace(column, labels=[x[:-1] if x in dotted else x for x in labels])
    positions = target.encode(column)
    unknown = positions < 0
    if unknown.any():
        others = [labels[code] for code in np.unique(column.data[unknown])]
        raise InputError(
            f"data.test_path: {table.path} has the labels {listing(others)} (first in row "
            f"{table.rows[kept][unknown][0]}), but the training classes are {listing(classes)}. "
            "Write the labels alike in both files, or remove those rows"
        )
    return positions
