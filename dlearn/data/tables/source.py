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
from dlearn.data.limits import MAX_AGENTS, MAX_CATEGORIES, check_size, check_sparse_size
from dlearn.data.preprocessing import Column, Schema
from dlearn.data.tables.advice import exclusion, point_out
from dlearn.data.tables.bad_cells import POLICIES, handle_bad_cells
from dlearn.data.tables.block import Block
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.holdout import read_test_file
from dlearn.data.tables.locate import Files, locate, share_out
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.roles import Roles, assign_roles, expected_names
from dlearn.data.tables.table import Options, Table
from dlearn.data.tables.target import read_target, shared_labels
from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.transport import Alone, Transport

log = logging.getLogger(__name__)

ROWS_TO_INSPECT = 1000  # to tell whether a numbered column is an id or a date


def read_files(request: Request) -> Samples:
    policy = request.data.get("missing", "error")
    if policy not in POLICIES:
        raise InputError(f"data.missing must be error, drop or impute, got {policy!r}")
    files = locate(request)
    peers = request.transport if files.private else Alone()
    with request.transport.together():
        tables = _read_tables(request, files)
    roles = assign_roles(request, tables, peers)
    is_text = _find_text_columns(tables, roles, peers)

    with peers.together():
        *ordinary, target = [
            Values.text(tables, name, literal=name in roles.categorical)
            if text
            else Values.numbers(tables, name)
            for name, text in is_text.items()
        ]
        features: list[Values | Block] = [*ordinary]
        if roles.numbered:
            features.append(Block.of(tables, roles.numbered))
        agent = _agent_column(tables, files, roles)
        own_names = set() if agent is None else set(agent.labels_in_use())
        handle_bad_cells(tables, features, [target] if agent is None else [target, agent], policy)
    del tables

    targets, classes = read_target(target, request.task, peers)
    columns = _describe_columns(features, roles, peers)
    schema = Schema(columns, None, roles.target, classes, impute=policy == "impute")
    schema.decimal = Options.from_settings(request.data, (), ()).decimal
    agents, names, held = _find_agents(request, files, agent, peers)
    encoder = Encoder(features, columns)
    as_sparse = encoder.suits_sparse(peers)
    with peers.together():
        lost = set() if agent is None else own_names - set(agent.labels_in_use())
        if lost:
            raise InputError(
                f"every row of {listing(sorted(lost))} has a bad cell: correct or remove them"
            )
        remedy = "leave out columns with data.exclude, first those with many categories"
        matrix = encoder.build(as_sparse, files.paths[0], remedy)
    owners = None if agent is None else agent.positions(names or [])
    samples = Samples(matrix, targets, schema, agents, names, owners, private_to=held)
    if request.data.get("test_path") is not None:
        samples.is_test = np.zeros(len(targets), dtype=bool)
        text_target = is_text[roles.target]
        samples.test = read_test_file(request, files, roles, schema, text_target, as_sparse)
    return samples


def _read_tables(request: Request, files: Files) -> list[Table]:
    options = Options.from_settings(request.data, *expected_names(request))
    tables, rows, nonzeros = [], 0, 0
    for path in files.paths:
        table = read_table(path, options)
        tables.append(table)
        rows += len(table.rows)
        check_size("data.path", rows, len(table.names) - 1, "keep fewer columns or rows")
        if table.matrix is not None:
            nonzeros += table.matrix.nnz
            check_sparse_size("data.path", nonzeros, len(table.numbered), "keep fewer rows")
    return tables


def _find_text_columns(tables: list[Table], roles: Roles, peers: Transport) -> dict[str, bool]:
    """For the ordinary features and then the target, whether words outnumber numbers."""
    numbered = set(roles.numbered)
    names = [name for name in [*roles.features, roles.target] if name not in numbered]
    own = np.sum([[table[name].tally for name in names] for table in tables], axis=0)
    is_text = {}
    for name, (numbers, words) in zip(names, peers.sum(torch.tensor(own)).tolist(), strict=True):
        is_text[name] = name in roles.categorical or words > numbers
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


def _describe_columns(
    features: list[Values | Block], roles: Roles, peers: Transport
) -> list[Column]:
    categories = {}
    for part in features:
        if isinstance(part, Block):
            for name, start in part.full_columns(ROWS_TO_INSPECT):
                point_out(Values(name, start))
            continue
        point_out(part)
        if part.labels is not None:
            remedy = f"leave it out with {exclusion(part.name)}"
            categories[part.name] = shared_labels(part, peers, MAX_CATEGORIES, remedy)
    if encoded := [f"{name} ({len(labels)})" for name, labels in categories.items() if labels]:
        log.info(f"One-hot encoded, with their numbers of categories: {listing(encoded)}")
    return [Column(name, categories.get(name)) for name in roles.features]


def _find_agents(
    request: Request, files: Files, agent: Values | None, peers: Transport
) -> tuple[int, list[str] | None, range | None]:
    """The number of agents, their names, and this rank's agents if the rows are theirs alone."""
    if agent is None:
        count = request.count_agents()
        return count, None, request.transport.block(count) if files.private else None
    names, held = files.agent_names, files.held
    if names is None and files.private:
        names, held = share_out(request, agent.labels_in_use())
    elif names is None:
        labels = shared_labels(agent, peers, MAX_AGENTS, "check partition.column")
        names = line_up(labels, request.nodes)
    return request.count_agents(len(names)), names, held
