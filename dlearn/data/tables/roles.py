"""Which column is the target, which names the agents, and which are features."""

from __future__ import annotations

import difflib
from dataclasses import dataclass

from dlearn.data.dataset import Request
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.names import name_key, natural_order
from dlearn.files.output import listing
from dlearn.ranks import Ranks


@dataclass
class Roles:
    """Column names, spelled and ordered as in the first agent's file."""

    features: list[str]
    target: str
    agent: str | None
    categorical: set[str]


def expected_names(request: Request) -> tuple[list[str], list[str]]:
    """The columns that every file must have, and those to read as text."""
    agent = _agent_setting(request)
    return _names(request.data.get("target")) + agent, _names(
        request.data.get("categorical")
    ) + agent


def assign_roles(request: Request, tables: list[Table], peers: Ranks) -> Roles:
    distinct = {tuple(table.names): str(table.path) for table in reversed(tables)}
    own = [(distinct[names], names) for names in dict.fromkeys(tuple(t.names) for t in tables)]
    headers = [(path, list(names)) for part in peers.gather(own) for path, names in part]
    natural_target = peers.gather(tables[0].target)[0]
    if all(peers.gather(all(table.sparse for table in tables))):
        union = natural_order({name for _, names in headers for name in names})
        headers = [(headers[0][0], union)]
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
    return Roles(features, targets[0], agents[0] if agents else None, categorical)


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
