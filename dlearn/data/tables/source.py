"""`data=file`: users' tables as training rows.

Ranks with private files take turns of local work and of sharing column names, counts and
categories, from which all draw the same conclusions. docs/privacy.md lists each `share`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from dlearn.data import partitions
from dlearn.data.agents import line_up
from dlearn.data.dataset import Request, Samples, Site
from dlearn.data.limits import MAX_CATEGORIES, check_size, check_sparse_size
from dlearn.data.peers import Peers
from dlearn.data.preprocessing import Column, Schema
from dlearn.data.tables import agreement, categories
from dlearn.data.tables.advice import exclusion, point_out, point_out_missing_codes
from dlearn.data.tables.bad_cells import handle_bad_cells, report_losses
from dlearn.data.tables.block import Block
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.holdout import read_test_files
from dlearn.data.tables.locate import Files, locate, share_out
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.roles import Roles, assign_roles, expected_names
from dlearn.data.tables.sites import Guard, Origins
from dlearn.data.tables.table import Options, Table
from dlearn.data.tables.target import Target
from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.transport import Alone

log = logging.getLogger(__name__)

ROWS_TO_INSPECT = 1000  # to tell whether a numbered column is an id or a date


def read_files(request: Request, everyone: Peers) -> Samples:
    policy = request.missing
    files = locate(request, everyone)
    peers = everyone if files.private else Peers(Alone())
    guard = Guard(request, crossing=peers.size > 1)
    options = Options.from_settings(request.data, *expected_names(request))
    tables = _read_tables(files, options)
    if guard.refuses:  # Not even the names of its columns leave a site that is too small.
        sizes = [len(table.rows) for table in tables]
        guard.check_rows(dict(zip(files.sites, sizes, strict=True)), "row(s)")
    roles = assign_roles(request, tables, files, peers)
    is_text = _find_text_columns(tables, roles, peers, policy)

    *ordinary, outcome = [
        Values.text(tables, name, literal=name in roles.categorical)
        if text
        else Values.numbers(tables, name)
        for name, text in is_text.items()
    ]
    features: list[Values | Block] = [*ordinary]
    if roles.numbered:
        features.append(Block.of(tables, roles.numbered))
    agent = _agent_column(tables, files, roles)
    offset = None if roles.offset is None else Values.numbers(tables, roles.offset)
    essential = [column for column in (outcome, offset) if column is not None]
    losses = handle_bad_cells(tables, features, essential, policy, agent)
    del tables
    for column in [*ordinary, *essential]:
        point_out_missing_codes(column)

    agents, names, held = _find_agents(request, files, agent, peers, guard)
    owners = None if agent is None else agent.positions(names or [])
    origins = _trace_rows(request, files, len(outcome.data), names, owners, held)
    own_sites = [origins.names[site] for site in origins.own]
    training = origins.count(~origins.is_test)
    guard.check_rows(dict(zip(own_sites, training, strict=True)), "training row(s)")
    for column in ordinary:
        guard.check_levels(column, origins)

    target = Target(outcome, request)
    dropped = [losses.by_agent.get(name, 0) for name in own_sites] if agent else [losses.dropped]
    site_rows, lost, kinds = peers.share(
        site_rows=list(zip(training, origins.count(origins.is_test), dropped, strict=True)),
        losses=losses.counts(),
        target_kind=target.kind(),
    )
    census = report_losses(lost, policy, losses.first)
    if agent is not None or files.per_rank:
        counts = [row for part in site_rows for row in part]
        census.sites = [Site(n, *row) for n, row in zip(origins.names, counts, strict=True)]

    texts = [column for column in ordinary if column.labels is not None]
    labels, offers = peers.share(
        categories=[categories.offer(column, MAX_CATEGORIES) for column in texts],
        classes=target.offer(census.rows, kinds, guard, origins),
    )
    target.settle(offers)
    columns = _describe_columns(features, roles, texts, labels)
    levels = {column.name: column.categories for column in columns if column.categories is not None}
    levels |= {} if target.classes is None else {roles.target: target.labels}
    compared = [*ordinary, target.column, *essential[1:]] if census.sites else []
    own_summaries = agreement.summarise(compared, levels, origins, guard)
    if roles.site is not None:
        columns.append(Column(roles.site, origins.names))
        features.append(Values(roles.site, origins.codes, origins.names))
    schema = Schema(columns, None, roles.target, target.classes, impute=policy == "impute")
    schema.decimal, schema.offset = options.decimal, roles.offset
    schema.missing_values = options.missing_values

    encoder = Encoder(features, columns)
    nonzeros, summaries = peers.share(nonzeros=encoder.count_nonzeros(), summaries=own_summaries)
    agreement.compare(summaries, levels, origins.names, roles.target)
    as_sparse = encoder.suits_sparse(census.rows, sum(nonzeros))
    remedy = "leave out columns with data.exclude, first those with many categories"
    matrix = encoder.build(as_sparse, files.paths[0], remedy)
    samples = Samples(matrix, target.encoded, schema, agents, names, owners, private_to=held)
    samples.census, samples.offsets = census, None if offset is None else offset.data
    samples.sites = origins.codes if census.sites else None
    if request.data.get("test_path") is not None:
        samples.is_test = origins.is_test
        samples.test = read_test_files(request, files, roles, target, samples, everyone)
    return samples


def _read_tables(files: Files, options: Options) -> list[Table]:
    tables, rows, nonzeros = [], 0, 0
    for path in files.paths:
        table = read_table(path, options)
        tables.append(table)
        rows += len(table.rows)
        check_size("data.path", rows, len(table.names) - 1)
        if table.matrix is not None:
            nonzeros += table.matrix.nnz
            check_sparse_size("data.path", nonzeros, len(table.numbered), "keep fewer rows")
    return tables


def _find_text_columns(
    tables: list[Table], roles: Roles, peers: Peers, policy: str
) -> dict[str, bool]:
    """For the ordinary features and then the target, whether words outnumber numbers."""
    numbered = set(roles.numbered)
    names = [name for name in [*roles.features, roles.target] if name not in numbered]
    own = np.sum([[table[name].tally for name in names] for table in tables], axis=0)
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


def _find_agents(
    request: Request, files: Files, agent: Values | None, peers: Peers, guard: Guard
) -> tuple[int, list[str] | None, range | None]:
    """The number of agents, their names, and this rank's agents if the rows are theirs alone."""
    transport = request.transport
    if agent is None:
        one_each = files.per_rank and request.guarded
        count = request.count_agents(transport.size if one_each else None)
        if files.private and count > transport.size and not (request.agents or request.nodes):
            log.warning(
                f"The files of the {transport.size} ranks are split among {count} agents, which "
                f"is the default. For one agent a file, set agents={transport.size}"
            )
        names = _rank_names(request) if transport.between_sites else None
        return count, names, transport.block(count) if files.private else None
    names, held = files.agent_names, files.held
    if names is None and files.private:
        if guard.refuses:  # These names are cells.
            guard.check_rows(agent.count_labels(), "row(s)")
        [by_rank] = peers.share(agents=sorted(agent.labels_in_use()))
        names, held = share_out(request, by_rank)
    elif names is None:
        categories.point_out_near_misses(agent.name, agent.labels_in_use())
        names = line_up(agent.labels_in_use(), request.nodes)
    return request.count_agents(len(names)), names, held


def _rank_names(request: Request) -> list[str]:
    return [request.transport.name_of(rank) for rank in range(request.transport.size)]


def _trace_rows(
    request: Request,
    files: Files,
    rows: int,
    names: list[str] | None,
    owners: np.ndarray | None,
    held: range | None,
) -> Origins:
    """Each row's site, and whether the split will hold it out. A shared file counts as one site."""
    fraction = 0 if request.data.get("test_path") is not None else request.test_fraction
    if names is not None and owners is not None:
        is_test = partitions.hold_out_per_agent(owners, fraction, request.seed)
        return Origins(names, held or range(len(names)), owners, is_test)
    rng = partitions.generator(request.seed, held.start if held else 0)
    is_test = partitions.hold_out(rows, fraction, rng)
    rank = request.transport.rank if files.per_rank else 0
    return Origins(_rank_names(request), range(rank, rank + 1), np.full(rows, rank), is_test)


def _describe_columns(
    features: Sequence[Values | Block],
    roles: Roles,
    texts: list[Values],
    offers: list[list[list[str] | None]],
) -> list[Column]:
    """`offers` has each rank's labels for each of the `texts`."""
    for part in features:
        if isinstance(part, Block):
            for name, start in part.full_columns(ROWS_TO_INSPECT):
                point_out(Values(name, start))
        else:
            point_out(part)
    levels = {}
    for column, *parts in zip(texts, *offers, strict=True):
        remedy = f"leave it out with {exclusion(column.name)}"
        levels[column.name] = categories.unite(column, parts, MAX_CATEGORIES, remedy)
    if encoded := [f"{name} ({len(labels)})" for name, labels in levels.items() if labels]:
        log.info(f"One-hot encoded, with their numbers of categories: {listing(encoded)}")
    return [Column(name, levels.get(name)) for name in roles.features]
