"""Survivors: calls that all who are left make in the same order, whoever is lost meanwhile."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NoReturn

import networkx as nx
import torch

from dlearn.errors import InputError
from dlearn.transport.linked.membership import IN, KNOCKING, in_phase
from dlearn.transport.linked.node import Node, Regrouped
from dlearn.transport.linked.transport import LinkedTransport

Suits = Callable[[list[int]], bool]  # whether these ranks could work together


class Survivors:
    """A call that a loss cuts short is made again, unless another rank has finished it already.

    `transport` is that of the latest view in which work was done.
    """

    def __init__(self, node: Node, between_sites: bool) -> None:
        self._node, self._membership, self._between_sites = node, node.membership, between_sites
        self.transport = LinkedTransport(node, between_sites)
        self._offer: Any = None
        self._announced = self.transport.members

    @property
    def is_new(self) -> bool:
        return self._membership.is_new

    @property
    def newcomers(self) -> list[int]:
        """The members that have come back, and had no model when the view was agreed."""
        return self._membership.newcomers

    def news(self) -> tuple[list[int], list[int]]:
        """Who is lost and who is back, since this was last asked."""
        before, self._announced = self._announced, self.transport.members
        return sorted(set(before) - set(self._announced)), self.newcomers

    def donors(self) -> list[tuple[int, int]]:
        """(donor, newcomer), in an order in which each donor has a model to give."""
        graph, pairs = self._node.graph.subgraph(self.transport.members), []
        layers = nx.bfs_layers(graph, [rank for rank in graph if rank not in self.newcomers])
        for givers, takers in pairwise(layers):
            pairs += [(min(set(graph[rank]) & set(givers)), rank) for rank in sorted(takers)]
        return pairs

    def welcome_with(self, offer: Any) -> None:
        self._offer = offer
        if not self.is_new:
            self._node.lobby.offer = offer

    def step(self, work: Callable[[], None], suits: Suits) -> bool:
        """Whether `work` was done, and not skipped.

        A site that knocks is let in first, if the members together with it would `suit`.
        """
        with self._node.lock:
            while self._regroup():
                if welcome := self._knocking(suits):
                    self._membership.admit(welcome)
                    self._node.act()
                elif self._attempt(work):
                    self._membership.calls += 1
                    return True
            self._membership.calls += 1
            return False

    def are_settled_on(self, transport: LinkedTransport, suits: Suits) -> bool:
        """Whether `step` would do its work on this transport, as far as is known here."""
        return transport.epoch == self._node.epoch and not self._knocking(suits)

    def try_step(self, work: Callable[[], None]) -> bool:
        """One attempt, for members that `are_settled_on` a transport. `step` makes the next."""
        with self._node.lock:
            is_done = self._attempt(work)
            self._membership.calls += is_done
            return is_done

    def together(self, work: Callable[[], Any]) -> Any:
        """The result of `work`, from the same view on all ranks.

        No rank finishes before all have theirs, so one that finds itself behind holds it already.
        """
        outcome: list[Any] = []

        def work_and_meet() -> None:
            try:
                outcome[:] = [work(), None]
            except InputError as error:
                outcome[:] = [None, error]
            self.meet()

        with self._node.lock:
            while self._regroup() and not self._attempt(work_and_meet):
                pass
            if not outcome:
                self._node.halt("the ranks have made different calls, and cannot go on together")
            self._membership.calls += 1
        result, error = outcome
        if error:
            raise error
        return result

    def come_back(self, take_over: Callable[[], None]) -> None:
        """Ask to be let in. `take_over` gets the job's model, and then calls `has_model`."""
        with self._node.lock:
            self._membership.knock()
            self._node.act()
            while self.is_new:
                self._regroup()
                self._attempt(take_over)

    def has_model(self) -> None:
        self._membership.is_new = False
        self.welcome_with(self._offer)

    def meet(self) -> None:
        self.transport.sum(torch.zeros(1))

    def show_life(self) -> None:
        if self._node.lock.acquire(blocking=False):  # Or else another thread is at it.
            try:
                self._node.pump()
            finally:
                self._node.lock.release()

    def halt(self, reason: str) -> NoReturn:
        self._node.halt(reason)

    def _knocking(self, suits: Suits) -> list[int]:
        members, graph = self.transport.members, self._node.graph
        return [
            rank
            for rank in in_phase(self._membership.view, KNOCKING)
            if graph[rank].keys() & members and suits(sorted([*members, rank]))
        ]

    def _regroup(self) -> bool:
        """Wait for a view that all agree on. False if the next call is to be skipped instead."""
        node, membership = self._node, self._membership

        def missing() -> list[int]:
            if membership.is_behind and not self.is_new:
                return []
            try:
                if membership.try_to_agree(node.in_doubt, between_sites=self._between_sites):
                    return []
            except ConnectionError as error:
                node.halt(str(error))
            peers = [peer for peer in in_phase(membership.view, IN) if peer in node.links.first]
            if not peers:
                node.halt("this site has no neighbour left in the job")
            return peers

        node.pump()
        while not self._attempt(lambda: node.wait(missing, node.epoch, node.timeout)):
            pass
        if membership.is_behind:
            return False
        if self.transport.epoch != node.epoch:
            self.transport = LinkedTransport(node, self._between_sites)
        return True

    @staticmethod
    def _attempt(work: Callable[[], None]) -> bool:
        try:
            work()
        except Regrouped:
            return False
        return True
