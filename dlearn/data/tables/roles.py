"""Which column is the target, which names the agents, and which are features."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field

from dlearn.data.dataset import Request
from dlearn.data.tables.numbered import check_among_files, names_of
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.output import listing
from dlearn.transport import Transport


@dataclass
class Roles:
    """Column names, spelled and ordered as in the first agent's file."""

    features: list[str]
    target: str
    agent: str | None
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


def assign_roles(request: Request, tables: list[Table], peers: Transport) -> Roles:
    found = _gather_headers(tables, peers)
    natural_target = peers.gather(tables[0].target)[0]
    spans = [header.numbered for header in found if header.numbered] or [range(0)]
    span = range(min(one.start for one in spans), max(one.stop for one in spans))
    if all(header.open_ended for header in found):
        check_among_files([(header.path, header.numbered) for header in found])
        headers = [(found[0].path, [*found[0].names, *names_of(span)])]
    else:
        headers = [(h.path, [*names_of(h.numbered), *h.names]) for h in found]
    path, reference = headers[0]
    spelling = {name_key(name): name for _, names in reversed(headers) for name in names}

    def find(setting: str, wanted: list[str]) -> list[str]:
        for name in wanted:
            if name_key(name) not in spelling:
                close = difflib.get_close_matches(name_key(name), spelling, n=1)
                guess = f" Did you mean {spelling[close[0]]!r}?" if close else ""
                raise InputError(
                    f"{setting}: {path} has no column {name!r}.{guess} {_inventory(reference)}"
                )
        return [spelling[name_key(name)] for name in wanted]

    target = request.data.get("target")
    targets = find("data.target", _names(natural_target if target is None else target))
    if len(targets) != 1:
        raise InputError(f"set data.target to one column of {path}. {_inventory(reference)}")
    agents = find("partition.column", _agent_setting(request))
    if request.partition["name"] == "column" and (len(agents) != 1 or agents == targets):
        raise InputError(
            f"set partition.column to the column of {path} that names each row's agent, "
            f"which cannot be the target. {_inventory(reference)}"
        )
    excluded = set(find("data.exclude", _names(request.data.get("exclude"))))
    categorical = set(find("data.categorical", _names(request.data.get("categorical"))))
    special = {*targets, *agents}
    features = [name for name in reference if name not in excluded and name not in special]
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
    return Roles(features, targets[0], agent, categorical, numbered, span, excluded | set(agents))


def _gather_headers(tables: list[Table], peers: Transport) -> list[_Header]:
    """The different headers on all peers, in the order of the files."""
    own = dict.fromkeys(
        _Header(tuple(table.names), table.numbered, table.open_ended, str(table.path))
        for table in tables
    )
    plain = [[h.names, h.numbered.start, h.numbered.stop, h.open_ended, h.path] for h in own]
    return [
        _Header(tuple(names), range(start, stop), open_ended, path)
        for part in peers.gather(plain)
        for names, start, stop, open_ended, path in part
    ]


def _agent_setting(request: Request) -> list[str]:
    partition = request.partition
    return _names(partition.get("column")) if partition["name"] == "column" else []


def _names(setting: object) -> list[str]:
    """A setting that is nothing, a name or a list of names, as a list."""
    if setting is None:
        return []
    return [str(name) for name in (setting if isinstance(setting, list | tuple) else [setting])]


def _inventory(names: list[str]) -> str:
    shown = listing(names, 40) + (f", ending with {names[-1]!r}" if len(names) > 40 else "")
    return (
        f"Its columns are {shown}. If those are not its column names, set data.header=ROW, "
        "data.delimiter=... or data.encoding=NAME"
    )
