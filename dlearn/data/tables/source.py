"""`data=file`: users' tables as training rows.

Ranks with private files take turns of local work, each inside `together()`, and of exchanging
column names, categories and counts, from which all draw the same conclusions.
"""

from __future__ import annotations

import logging

import numpy as np
import torch

from dlearn.data.agents import line_up
from dlearn.data.dataset import Request, Samples
from dlearn.data.limits import MAX_AGENTS, MAX_CATEGORIES, check_size
from dlearn.data.preprocessing import Column, Schema
from dlearn.data.tables.advice import exclusion, point_out
from dlearn.data.tables.encode import Values, encode, refuse_bad_cells
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.locate import Files, locate, share_out
from dlearn.data.tables.roles import Roles, assign_roles, expected_names
from dlearn.data.tables.table import Options, Table
from dlearn.data.tables.target import read_target, shared_labels
from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.ranks import Ranks

log = logging.getLogger(__name__)

MISSING_POLICIES = ("error", "drop", "impute")


def read_files(request: Request) -> Samples:
    policy = request.data.get("missing", "error")
    if policy not in MISSING_POLICIES:
        raise InputError(f"data.missing must be error, drop or impute, got {policy!r}")
    files = locate(request)
    peers = request.ranks if files.private else Ranks()
    with request.ranks.together():
        tables = _read_tables(request, files)
    roles = assign_roles(request, tables, peers)
    is_text = _find_text_columns(tables, roles, peers)

    with peers.together():
        *features, target = [
            Values.text(tables, name, literal=name in roles.categorical)
            if text
            else Values.numbers(tables, name)
            for name, text in zip([*roles.features, roles.target], is_text, strict=True)
        ]
        agent = _agent_column(tables, files, roles)
        own_names = None if agent is None else agent.labels_in_use()
        _handle_bad_cells(tables, features, target, agent, policy)
    del tables

    targets, classes = read_target(target, request.task, peers)
    columns = _describe_columns(features, peers)
    schema = Schema(columns, None, roles.target, classes, impute=policy == "impute")
    schema.decimal = Options.from_settings(request.data, (), ()).decimal
    agents, names, held = _find_agents(request, files, agent, peers)
    with peers.together():
        if agent is not None and (lost := set(own_names or ()) - set(agent.labels_in_use())):
            raise InputError(
                f"every row of {listing(sorted(lost))} has a bad cell: correct or remove them"
            )
        remedy = "leave out columns with data.exclude, first those with many categories"
        check_size(files.paths[0], len(targets), len(schema.feature_names or ()), remedy)
    owners = None if agent is None else agent.positions(names or [])
    return Samples(encode(features, columns), targets, schema, agents, names, owners, None, held)


def _read_tables(request: Request, files: Files) -> list[Table]:
    options = Options.from_settings(request.data, *expected_names(request))
    tables, rows = [], 0
    for path in files.paths:
        tables.append(read_table(path, options))
        rows += len(tables[-1].rows)
        check_size("data.path", rows, len(tables[-1].names) - 1, "keep fewer columns or rows")
    return tables


def _find_text_columns(tables: list[Table], roles: Roles, peers: Ranks) -> list[bool]:
    """Which features, and whether the target, are text: those with more words than numbers."""
    names = [*roles.features, roles.target]
    own = np.sum([[table[name].tally for name in names] for table in tables], axis=0)
    is_text = []
    for name, (numbers, words) in zip(names, peers.sum(torch.tensor(own)).tolist(), strict=True):
        is_text.append(name in roles.categorical or words > numbers)
        if 0 < numbers < words and name not in roles.categorical:
            log.warning(
                f"Column {name!r} has {words:,} words and {numbers:,} numbers, so it is read as "
                "categories. If it should hold numbers, correct the words"
            )
    return is_text


def _agent_column(tables: list[Table], files: Files, roles: Roles) -> Values | None:
    if files.agent_names is not None and files.held is not None:
        codes = np.repeat(files.held, [len(table.rows) for table in tables])
        return Values("agent", codes, files.agent_names)
    return None if roles.agent is None else Values.text(tables, roles.agent, literal=True)


def _handle_bad_cells(
    tables: list[Table], features: list[Values], target: Values, agent: Values | None, policy: str
) -> None:
    """Refuse bad cells, drop their rows, or leave them as NaN to be imputed."""
    essential = [target] if agent is None else [target, agent]
    columns = [*features, *essential]
    if policy == "error":
        refuse_bad_cells(
            tables,
            columns,
            "Correct it, or set data.missing=drop or data.missing=impute. If the column's values "
            "are all categories, list it in data.categorical; to leave it out, in data.exclude",
        )
        return
    drop = np.zeros(len(target.data), dtype=bool)
    for column in columns if policy == "drop" else essential:
        drop |= column.bad
    if drop.all():
        refuse_bad_cells(
            tables, columns, "No row would be left: leave out columns with data.exclude"
        )
    if drop.any():
        places = np.concatenate([table.rows for table in tables])[drop]
        first = np.searchsorted(np.cumsum([len(t.rows) for t in tables]), drop.argmax(), "right")
        reason = "a bad cell" if policy == "drop" else "no usable target or agent"
        log.warning(
            f"Dropped {len(places):,} of {len(drop):,} rows that have {reason}; "
            f"the first is {tables[first].path}, row {places[0]}"
        )
        for column in columns:
            column.data = column.data[~drop]
    counts = {column.name: count for column in features if (count := int(column.bad.sum()))}
    if counts:
        log.warning(
            f"Imputed {sum(counts.values()):,} bad cell(s) with the training rows' mean, "
            f"in {listing(counts)}"
        )


def _describe_columns(features: list[Values], peers: Ranks) -> list[Column]:
    columns = []
    for values in features:
        point_out(values)
        categories = None
        if values.labels is not None:
            remedy = f"leave it out with {exclusion(values.name)}"
            categories = shared_labels(values, peers, MAX_CATEGORIES, remedy)
        columns.append(Column(values.name, categories))
    if encoded := [f"{c.name} ({len(c.categories)})" for c in columns if c.categories]:
        log.info(f"One-hot encoded, with their numbers of categories: {listing(encoded)}")
    return columns


def _find_agents(
    request: Request, files: Files, agent: Values | None, peers: Ranks
) -> tuple[int, list[str] | None, range | None]:
    """The number of agents, their names, and this rank's agents if the rows are theirs alone."""
    if agent is None:
        count = request.count_agents()
        return count, None, request.ranks.block(count) if files.private else None
    names, held = files.agent_names, files.held
    if names is None and files.private:
        names, held = share_out(request, agent.labels_in_use())
    elif names is None:
        labels = shared_labels(agent, peers, MAX_AGENTS, "check partition.column")
        names = line_up(labels, request.nodes)
    return request.count_agents(len(names)), names, held
