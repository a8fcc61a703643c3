"""Who is lost and who is back: a state machine that does no I/O.

A view gives each rank a standing, which only ever rises, so any two views merge into their maximum.
Whoever's view changes drops the call under way, and floods a report of how far it has come. A view
is agreed once all its members have reported on exactly that view. All then go on from the foremost.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import networkx as nx

# A standing is PHASES × the number of times that the rank has come back, plus its phase.
KNOCKING, IN, SILENT, ENDED = range(PHASES := 4)

View = tuple[int, ...]


class Report(NamedTuple):
    origin: int
    view: View
    calls: int  # the most that it knows any rank to have finished
    is_new: bool  # It has come back, and has no model yet.


def in_phase(view: View, phase: int) -> list[int]:
    return [rank for rank, standing in enumerate(view) if standing % PHASES == phase]


class Membership:
    """One rank's part. What it has to say gathers in `outbox`, as (neighbour, report)."""

    def __init__(self, rank: int, graph: nx.Graph, names: Sequence[str]) -> None:
        self._rank, self._graph, self._names = rank, graph, names
        self.view: View = (IN,) * len(graph)
        self.agreed = self.view
        self.calls = self.foremost = 0  # finished here, and anywhere
        self.is_new = False
        self.newcomers: list[int] = []  # of the agreed view
        self.outbox: list[tuple[int, Report]] = []
        self._reports: dict[int, Report] = {}
        self._grown: list[View] = []  # views that let a site in, on which others may have agreed

    @property
    def is_behind(self) -> bool:
        """Whether another rank has finished our next call, which we can then no longer make."""
        return self.calls < self.foremost

    def is_member(self, rank: int) -> bool:
        return self.view[rank] % PHASES == IN

    def is_out(self, rank: int) -> bool:
        return self.view[rank] % PHASES > IN

    def give_up(self, peer: int, has_ended: bool, calls: int = 0) -> None:
        """`calls` is how many it finished, if it said so when it left."""
        if not self.is_out(peer):
            self._merge(self._with([peer], ENDED if has_ended else SILENT), calls)

    def hear(self, sender: int, report: Report) -> None:
        if self.is_out(sender) and report.view[sender] <= self.view[sender]:
            return  # Whom a lost rank accuses is of no account.
        self._merge(report.view, report.calls)
        if report.view == self.view and report.origin not in self._reports:
            self._reports[report.origin] = report
            self.foremost = max(self.foremost, report.calls)
            for peer in self._graph[self._rank]:
                has_it = peer in (sender, report.origin) or peer in self._graph[report.origin]
                if self.is_member(peer) and not has_it:
                    self.outbox.append((peer, report))

    def learn(self, view: View) -> None:
        """For a rank that has started again: what a neighbour says of the job that runs."""
        self.is_new, self.view = True, tuple(map(max, self.view, view))

    def knock(self) -> None:
        view = list(self.view)
        view[self._rank] = (view[self._rank] // PHASES + 1) * PHASES + KNOCKING
        self._merge(tuple(view), 0, must_tell=True)

    def admit(self, ranks: Iterable[int]) -> None:
        """All members do this before the same call, so the newcomers start with that call."""
        self._merge(self._with(ranks, IN), 0)

    def try_to_agree(self, in_doubt: bool, between_sites: bool) -> bool:
        """Whether the view is agreed now. Raises `ConnectionError` if its members must stop.

        A rank is `in_doubt` if it has been silent for so long that it may have been given up. The
        last two cannot tell a cut from a stall: both go on or, `between_sites`, only the first.
        """
        if self.view == self.agreed:
            return True
        if not self.is_member(self._rank):
            return False
        members = in_phase(self.view, IN)
        if not nx.is_connected(self._graph.subgraph(members)):
            gone = self._listed(set(self._graph) - set(members))
            raise ConnectionError(
                f"without {gone} the survivors are cut apart, and would not reach one model"
            )
        if not self._reports.keys() >= set(members):
            return False
        newcomers = [rank for rank in members if self._reports[rank].is_new]
        if newcomers == members:
            raise ConnectionError("no site is left that has the job's model")
        if self.is_new:
            self.calls = self.foremost
        else:
            for earlier in (self.agreed, *self._grown):
                self._check_majority(earlier, in_doubt, between_sites)
        self.agreed, self.newcomers, self._grown = self.view, newcomers, []
        return True

    def _check_majority(self, earlier: View, in_doubt: bool, between_sites: bool) -> None:
        """Those gone since the `earlier` view may go on beyond a cut, and only one side may."""
        before = in_phase(earlier, IN)
        gone = [rank for rank in before if self.view[rank] != earlier[rank]]
        silent = [rank for rank in gone if self.view[rank] == earlier[rank] - IN + SILENT]
        stayed = len(before) - len(gone)
        if in_doubt and len(gone) >= stayed:
            raise ConnectionError(left_behind(self._names[self._rank]))
        # Even a site that has ended may have won beyond a cut first, and left a third site there.
        could_hand_over = any(len(self._graph[rank]) > 1 for rank in gone)
        rivals = gone if could_hand_over else silent
        loses_a_tie = len(rivals) == stayed == 1 and rivals[0] < self._rank
        is_outvoted = between_sites and (len(rivals) > stayed or loses_a_tie)
        if len(silent) >= max(stayed, 2) or (is_outvoted and rivals == silent):
            raise ConnectionError(
                f"{self._listed(silent)} fell silent, and may be carrying on "
                "out of reach: the network may be cut in two, so this part stops"
            )
        if is_outvoted:
            raise ConnectionError(
                f"without {self._listed(gone)}, too few sites are left to rule out that the job "
                "goes on out of reach, so this part stops"
            )

    def _merge(self, other: View, calls: int, must_tell: bool = False) -> None:
        view, was_member = tuple(map(max, self.view, other)), self.is_member(self._rank)
        if view == self.view:
            return
        if set(in_phase(view, IN)) - set(in_phase(self.view, IN)):
            self._grown.append(view)
        self.view, self.foremost = view, max(self.foremost, self.calls, calls)
        own = Report(self._rank, view, self.foremost, self.is_new)
        self._reports = {self._rank: own}
        if must_tell or was_member or self.is_member(self._rank):
            self.outbox += [(peer, own) for peer in self._graph[self._rank]]

    def _with(self, ranks: Iterable[int], phase: int) -> View:
        view = list(self.view)
        for rank in ranks:
            view[rank] += phase - view[rank] % PHASES
        return tuple(view)

    def _listed(self, ranks: Iterable[int]) -> str:
        return " and ".join(self._names[rank] for rank in sorted(ranks))


def left_behind(name: str) -> str:
    return (
        f"{name} was silent or out of reach for longer than the timeout, and the others have gone "
        "on without it. Its model is stale."
    )
