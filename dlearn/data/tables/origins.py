"""Which agent and which site each row belongs to."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlearn.data import partitions
from dlearn.data.agents import line_up
from dlearn.data.dataset import Request
from dlearn.data.peers import Peers
from dlearn.data.tables.categories import point_out_near_misses
from dlearn.data.tables.encode import Values
from dlearn.data.tables.locate import Files, share_out

log = logging.getLogger(__name__)


class Agents(NamedTuple):
    number: int
    names: list[str] | None
    held: range | None  # this rank's, if the rows are theirs alone
    owners: np.ndarray | None  # each row's agent, where the data names it


@dataclass
class Origins:
    """The sites of this process's rows. A site is a named agent, or a file of one rank's own."""

    names: list[str]  # of the whole job
    own: range
    codes: np.ndarray  # each row's place in `names`
    is_test: np.ndarray

    @property
    def own_names(self) -> list[str]:
        return self.names[self.own.start : self.own.stop]

    def count(self, rows: np.ndarray) -> list[int]:
        """How many of the rows in this mask each of the own sites has."""
        counts = np.bincount(self.codes[rows], minlength=self.own.stop)
        return counts[self.own.start :].tolist()


def find_agents(request: Request, files: Files, column: Values | None, peers: Peers) -> Agents:
    """`column` names each row's agent, if the data does."""
    transport = request.transport
    if column is None:
        one_each = request.guarded and (files.per_rank or not (request.agents or request.nodes))
        count = request.count_agents(transport.size if one_each else None)
        if files.private and count > transport.size and not (request.agents or request.nodes):
            log.warning(
                f"The files of the {transport.size} ranks are split among {count} agents, which "
                f"is the default. For one agent a file, set agents={transport.size}"
            )
        names = rank_names(request) if transport.between_sites else None
        return Agents(count, names, transport.block(count) if files.private else None, None)
    names, held = files.agent_names, files.held
    if names is None and files.private:
        [by_rank] = peers.share(agents=sorted(column.labels_in_use()))
        names, held = share_out(request, by_rank)
    elif names is None:
        point_out_near_misses(column.name, column.labels_in_use())
        names = line_up(column.labels_in_use(), request.nodes)
    return Agents(request.count_agents(len(names)), names, held, column.positions(names))


def trace_rows(request: Request, files: Files, agents: Agents, rows: int) -> Origins:
    """Each row's site, and whether the split will hold it out. A shared file counts as one site."""
    fraction = 0 if request.data.get("test_path") is not None else request.test_fraction
    if agents.names is not None and agents.owners is not None:
        is_test = partitions.hold_out_per_agent(agents.owners, fraction, request.seed)
        return Origins(agents.names, agents.held or range(agents.number), agents.owners, is_test)
    rng = partitions.generator(request.seed, agents.held.start if agents.held else 0)
    is_test = partitions.hold_out(rows, fraction, rng)
    rank = request.transport.rank if files.per_rank else 0
    return Origins(rank_names(request), range(rank, rank + 1), np.full(rows, rank), is_test)


def rank_names(request: Request) -> list[str]:
    return [request.transport.name_of(rank) for rank in range(request.transport.size)]
