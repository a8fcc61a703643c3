"""Which column is the target, which names the agents, and which are features."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field

from dlearn.data.dataset import Request
from dlearn.data.peers import Peers, SiteError
from dlearn.data.tables.locate import Files
from dlearn.data.tables.numbered import check_among_files, names_of
from dlearn.data.tables.table import EVERY_COLUMN, Table
from dlearn.errors import InputError
from dlearn.files.names import as_list, name_key
from dlearn.files.output import listing


@dataclass
class Roles:
    """Column names, spelled and ordered as in the first agent's file."""

    features: list[str]
    target: str
    agent: str | None
    offset: str | None
    site: str | None  # the feature that data.site_effects adds
    categorical: set[str]
    numbered: list[str]  # the features that every file keeps in a sparse matrix
    numbered_span: range  # the numbers of all files' numbered columns, features or not
    unused: set[str]  # neither features nor the target


@dataclass(frozen=True)
class _Header:
    names: tuple[str, ...]
    numbered: range
    open_ended: bool
    path: str = field(compare=False)


def expected_names(request: Request) -> tuple[list[str], list[str]]:
    """The columns that every file must have, and those to read as text."""
    agent = _agent_setting(request)
    target, categorical = (_names(request.data.get(key)) for key in ("target", "categorical"))
    return target + agent, categorical + agent


def assign_roles(request: Request, tables: list[Table], files: Files, peers: Peers) -> Roles:
    data, by_column = request.data, request.partition["name"] == "column"
    marks = data.get("missing_values")
    marked = [name for name in marks if name != EVERY_COLUMN] if isinstance(marks, Mapping) else []
    settings = {
        "data.target": _names(data.get("target")),
        "partition.column": _agent_setting(request),
        "data.offset": _names(data.get("offset")),
        "data.include": _names(data.get("include")),
        "data.exclude": _names(data.get("exclude")),
        "data.categorical": _names(data.get("categorical")),
        "data.missing_values": _names(marked),
    }
    # A file that lacks these may have had a row of data taken for its header, which must not leave.
    for table in tables:
        for setting in ("data.target", "partition.column", "data.offset", "data.include"):
            for name in settings[setting]:
                if not table.has(name):
                    raise _no_column(setting, table.path, name, table.all_names)
        if len(settings["data.target"] or _names(table.target)) != 1:
            raise InputError(
                f"set data.target to one column of {table.path}. {_inventory(table.all_names)}"
            )
    named = {name_key(name) for names in settings.values() for name in names}
    found, natural_target = _gather_headers(
        tables, files, peers, named if settings["data.include"] else None
    )
    settings["data.target"] = settings["data.target"] or [natural_target]
    spans = [header.numbered for header in found if header.numbered] or [range(0)]
    span = range(min(one.start for one in spans), max(one.stop for one in spans))
    if all(header.open_ended for header in found):
        check_among_files([(header.path, header.numbered) for header in found])
        headers = [(found[0].path, [*found[0].names, *names_of(span)])]
    else:
        headers = [(h.path, [*names_of(h.numbered), *h.names]) for h in found]
    path, reference = headers[0]
    spelling = {name_key(name): name for _, names in reversed(headers) for name in names}

    def find(setting: str) -> list[str]:
        for name in settings[setting]:
            if name_key(name) not in spelling:
                raise _no_column(setting, path, name, reference)
        return list(dict.fromkeys(spelling[name_key(name)] for name in settings[setting]))

    targets, agents, offsets, included, left_out, as_text, _ = map(find, settings)
    if by_column and (len(agents) != 1 or agents == targets):
        raise InputError(
            f"set partition.column to the column of {path} that names each row's agent, "
            f"which cannot be the target. {_inventory(reference)}"
        )
    if len(offsets) > 1 or set(offsets) & {*targets, *agents}:
        raise InputError("data.offset must be one column, and not the target or partition.column")
    special, categorical, excluded = {*targets, *agents, *offsets}, set(as_text), set(left_out)
    if included:
        excluded |= set(spelling.values()) - set(included) - special
    features = [n for n in included or reference if n not in excluded and n not in special]
    if not features:
        raise InputError(f"{path} has no column left to use as a feature. {_inventory(reference)}")
    used = {*features, *special}
    for other, names in headers:
        present = {spelling[name_key(name)] for name in names}
        if used - present or present - used - excluded:
            raise InputError(
                f"the columns of {other} differ from the other files'. "
                f"It lacks: {listing(sorted(used - present))}. "
                f"It adds: {listing(sorted(present - used - excluded))}. "
                "Rename them, or leave them out with data.exclude"
            )
    apart = {spelling[name_key(name)] for header in found for name in header.names} | categorical
    numbered = [name for name in features if name not in apart]
    agent = agents[0] if agents else None
    site = None
    if request.switch("site_effects", False):
        site = agent or "site"
        if not (agent or files.per_rank or files.agent_names):
            raise InputError(
                "data.site_effects needs sites: give data.path a file for each, or set "
                "partition=column partition.column=NAME"
            )
        if name_key(site) in map(name_key, [*features, *targets, *offsets]):
            raise InputError(
                "data.site_effects adds a column 'site', and the data has one of that name: "
                "rename it, or set data.exclude=[site]"
            )
    offset, unused = offsets[0] if offsets else None, excluded | set(agents)
    return Roles(features, targets[0], agent, offset, site, categorical, numbered, span, unused)


def _gather_headers(
    tables: list[Table], files: Files, peers: Peers, wanted: set[str] | None
) -> tuple[list[_Header], str]:
    """The different headers on all peers, and the target that the first file's format names.

    Given `wanted`, other columns are not mentioned.
    """
    own: dict[_Header, None] = {}
    for table, site in zip(tables, files.sites, strict=True):
        names = table.names
        if wanted is not None:
            names = [name for name in names if name_key(name) in wanted or name == table.target]
        place = str(table.path) if peers.size == 1 else f"the file of {site}"
        own.setdefault(_Header(tuple(names), table.numbered, table.open_ended, place))
    headers, targets = peers.share(
        columns=[[h.names, h.numbered.start, h.numbered.stop, h.open_ended, h.path] for h in own],
        target=tables[0].target,
    )
    return [
        _Header(tuple(names), range(start, stop), open_ended, place)
        for part in headers
        for names, start, stop, open_ended, place in part
    ], targets[0]


def _no_column(setting: str, path: object, name: str, names: list[str]) -> InputError:
    spelling = {name_key(name): name for name in names}
    close = difflib.get_close_matches(name_key(name), spelling, n=1)
    guess = f" Did you mean {spelling[close[0]]!r}?" if close else ""
    return SiteError(
        f"{setting}: {path} has no column {name!r}.{guess} {_inventory(names)}",
        public=f"{setting}: its file has no column {name!r}",
    )


def _agent_setting(request: Request) -> list[str]:
    partition = request.partition
    return _names(partition.get("column")) if partition["name"] == "column" else []


def _names(setting: object) -> list[str]:
    return [str(name) for name in as_list(setting)]


def _inventory(names: list[str]) -> str:
    shown = listing(names, 40) + (f", ending with {names[-1]!r}" if len(names) > 40 else "")
    return (
        f"Its columns are {shown}. If those are not its column names, set data.header=ROW, "
        "data.delimiter=... or data.encoding=NAME"
    )
