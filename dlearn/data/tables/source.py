"""`data=file`: users' tables as training rows.

Ranks with private files take turns of local work and of sharing column names, counts and
categories, from which all draw the same conclusions. docs/privacy.md lists each `share`.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlearn.data.dataset import Request, Samples, Site
from dlearn.data.limits import MAX_CATEGORIES, check_size, check_sparse_size
from dlearn.data.peers import Peers
from dlearn.data.preprocessing import Column, Schema
from dlearn.data.tables import agreement, categories
from dlearn.data.tables.advice import exclusion, point_out, point_out_missing_codes
from dlearn.data.tables.bad_cells import Losses, handle_bad_cells, report_losses
from dlearn.data.tables.block import Block
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.guard import Guard
from dlearn.data.tables.holdout import read_test_files
from dlearn.data.tables.locate import Files, locate
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.origins import Origins, find_agents, trace_rows
from dlearn.data.tables.roles import Roles, assign_roles, expected_names
from dlearn.data.tables.table import Options, Table
from dlearn.data.tables.target import Target
from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.transport import Alone

log = logging.getLogger(__name__)

ROWS_TO_INSPECT = 1000  # to tell whether a numbered column is an id or a date


@dataclass
class _Rows:
    """This process's rows, once their bad cells have been dealt with."""

    features: list[Values | Block]
    target: Values
    offset: Values | None
    agent: Values | None
    losses: Losses

    @property
    def ordinary(self) -> list[Values]:
        return [part for part in self.features if isinstance(part, Values)]


def read_files(request: Request, everyone: Peers) -> Samples:
    files = locate(request, everyone)
    peers = everyone if files.private else Peers(Alone())
    guard = Guard(request, crossing=peers.size > 1)
    options = Options.from_settings(request.data, *expected_names(request))
    tables = _read_tables(files, options, guard)
    roles = assign_roles(request, tables, files, peers)
    rows = _read_rows(tables, files, roles, peers, request.missing)
    del tables

    if guard.refuses and rows.agent is not None:  # The agents' names may be cells.
        guard.check_rows(rows.agent.count_labels(), "usable row(s)")
    agents = find_agents(request, files, rows.agent, peers)
    origins = trace_rows(request, files, agents, len(rows.target.data))
    numbers = [one for one in (rows.target, rows.offset) if one and one.labels is None]
    guard.check_sites([*rows.ordinary, *numbers], origins)

    target = Target(rows.target, request)
    site_rows, losses, kinds = peers.share(
        site_rows=_count_site_rows(rows, origins),
        losses=rows.losses.counts(),
        target_kind=target.kind(),
    )
    census = report_losses(losses, request.missing, rows.losses.first)
    if rows.agent is not None or files.per_rank:
        counts = [one for part in site_rows for one in part]
        census.sites = [Site(n, *one) for n, one in zip(origins.names, counts, strict=True)]

    texts = [column for column in rows.ordinary if column.labels is not None]
    labels, classes = peers.share(
        categories=[categories.offer(column, MAX_CATEGORIES) for column in texts],
        classes=target.offer(census.rows, kinds, guard, origins),
    )
    target.settle(classes)
    levels = _unite_levels(texts, labels)
    columns = [Column(name, levels.get(name)) for name in roles.features]
    parts = rows.features
    if roles.site is not None:
        columns.append(Column(roles.site, origins.names))
        parts = [*parts, Values(roles.site, origins.codes, origins.names)]
    encoder = Encoder(parts, columns)

    levels |= {} if target.classes is None else {roles.target: target.labels}
    compared = [*rows.ordinary, target.column, *filter(None, [rows.offset])]
    nonzeros, summaries = peers.share(
        nonzeros=encoder.count_nonzeros(),
        summaries=agreement.summarise(compared, levels, origins, guard) if census.sites else {},
    )
    agreement.compare(summaries, levels, origins.names, roles.target)

    remedy = "leave out columns with data.exclude, first those with many categories"
    has_test_files = request.data.get("test_path") is not None
    samples = Samples(
        encoder.build(encoder.suits_sparse(census.rows, sum(nonzeros)), files.paths[0], remedy),
        target.encoded,
        Schema(
            columns,
            target=roles.target,
            classes=target.classes,
            impute=request.missing == "impute",
            decimal=options.decimal,
            offset=roles.offset,
            missing_values=options.missing_values,
        ),
        agents.number,
        agents.names,
        agents.owners,
        # Rows that are still to be dealt out are held out there, by the generator that deals them.
        is_test=origins.is_test if has_test_files or agents.owners is not None else None,
        private_to=agents.held,
        offsets=None if rows.offset is None else rows.offset.data,
        sites=origins.codes if census.sites else None,
        census=census,
    )
    if has_test_files:
        samples.test = read_test_files(request, files, roles, target, samples, everyone)
    guard.check_test_rows(len(samples.test.targets) if samples.test else origins.is_test.sum())
    return samples


def _read_tables(files: Files, options: Options, guard: Guard) -> list[Table]:
    tables, rows, nonzeros = [], 0, 0
    for path in files.paths:
        table = read_table(path, options)
        tables.append(table)
        rows += len(table.rows)
        check_size("data.path", rows, len(table.names) - 1)
        if table.matrix is not None:
            nonzeros += table.matrix.nnz
            check_sparse_size("data.path", nonzeros, len(table.numbered), "keep fewer rows")
    if guard.refuses:  # Not even the names of its columns leave a site that is too small.
        sizes = [len(table.rows) for table in tables]
        guard.check_rows(dict(zip(files.sites, sizes, strict=True)), "row(s)")
    return tables


def _read_rows(tables: list[Table], files: Files, roles: Roles, peers: Peers, policy: str) -> _Rows:
    *ordinary, target = [
        Values.text(tables, name, literal=name in roles.categorical)
        if is_text
        else Values.numbers(tables, name)
        for name, is_text in _find_text_columns(tables, roles, peers, policy).items()
    ]
    blocks = [Block.of(tables, roles.numbered)] if roles.numbered else []
    features: list[Values | Block] = [*ordinary, *blocks]
    agent = _agent_column(tables, files, roles)
    offset = None if roles.offset is None else Values.numbers(tables, roles.offset)
    essential = [target] if offset is None else [target, offset]
    losses = handle_bad_cells(tables, features, essential, policy, agent)
    for column in ordinary:
        point_out(column)
    for block in blocks:
        for name, start in block.full_columns(ROWS_TO_INSPECT):
            point_out(Values(name, start))
    for column in [*ordinary, *essential]:
        point_out_missing_codes(column)
    return _Rows(features, target, offset, agent, losses)


def _find_text_columns(
    tables: list[Table], roles: Roles, peers: Peers, policy: str
) -> dict[str, bool]:
    """For the ordinary features and then the target, whether words outnumber numbers."""
    numbered = set(roles.numbered)
    names = [name for name in [*roles.features, roles.target] if name not in numbered]
    own = np.sum([[table[name].tally() for name in names] for table in tables], axis=0)
    [tallies] = peers.share(numbers_and_words=own.tolist())
    is_text = {}
    for name, (numbers, words) in zip(names, np.sum(tallies, axis=0).tolist(), strict=True):
        is_text[name] = name in roles.categorical or words > numbers
        if 0 < numbers < words and name not in roles.categorical:
            log.warning(
                f"Column {name!r} has {words:,} words and {numbers:,} numbers, so it is read as "
                "categories. If it should hold numbers, correct the words"
            )
        if numbers == 0 and not is_text[name]:
            cause = f"{name!r} is empty everywhere: no row has a value"
            if name == roles.target:
                raise InputError(f"the target {cause}. Check data.target")
            if policy != "impute":
                raise InputError(f"column {cause}. Leave it out with {exclusion(name)}")
            log.warning(f"Column {cause}, so it has no effect")
    return is_text


def _agent_column(tables: list[Table], files: Files, roles: Roles) -> Values | None:
    if files.agent_names is not None and files.held is not None:
        codes = np.repeat(files.held, [len(table.rows) for table in tables])
        return Values("agent", codes, files.agent_names)
    return None if roles.agent is None else Values.text(tables, roles.agent, literal=True)


def _count_site_rows(rows: _Rows, origins: Origins) -> list[tuple[int, int, int]]:
    """For each of the own sites: its rows that train, that are held out, and that were dropped."""
    dropped = [rows.losses.dropped]
    if rows.agent is not None:
        dropped = [rows.losses.by_agent.get(name, 0) for name in origins.own_names]
    training, held_out = origins.count(~origins.is_test), origins.count(origins.is_test)
    return list(zip(training, held_out, dropped, strict=True))


def _unite_levels(texts: list[Values], offers: list[list[Any]]) -> dict[str, list[str]]:
    """`offers` has each rank's labels for each of the `texts`."""
    levels = {}
    for column, *parts in zip(texts, *offers, strict=True):
        remedy = f"leave it out with {exclusion(column.name)}"
        levels[column.name] = categories.unite(column, parts, MAX_CATEGORIES, remedy)
    if encoded := [f"{name} ({len(labels)})" for name, labels in levels.items() if labels]:
        log.info(f"One-hot encoded, with their numbers of categories: {listing(encoded)}")
    return levels
