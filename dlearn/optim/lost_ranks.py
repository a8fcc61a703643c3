"""`on_lost_rank`: an optimizer's calls either need all ranks, or go on with those that are left."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from dlearn.engine.engine import Engine
from dlearn.errors import InputError
from dlearn.optim.stepper import Stepper
from dlearn.transport.channel import Channel
from dlearn.transport.placement import Placement
from dlearn.transport.surviving import SurvivingRanks
from dlearn.transport.survivors import Regrouped, Survivors


def check_setting(on_lost_rank: str, engine: Engine) -> None:
    if on_lost_rank not in ("raise", "continue"):
        raise InputError(f'on_lost_rank must be "raise" or "continue", got {on_lost_rank!r}')
    transport, network = engine.placement.transport, engine.topology.network
    transport.agree({"on_lost_rank": on_lost_rank})
    if on_lost_rank == "raise":
        return
    if transport.size > 1 and "cpu:gloo" not in dist.get_backend_config(transport.handle):
        raise InputError('on_lost_rank="continue" needs gloo: NCCL cannot outlive a rank')
    needs_balance = engine.algorithm.needs_doubly_stochastic or (
        network.bits and not network.static
    )
    if needs_balance and not network.symmetric:
        raise InputError(
            f'on_lost_rank="continue" cannot work on {engine.topology}, whose one-way links a loss '
            "would unbalance. Use an undirected graph, or PushDIGing without compression."
        )


def policy(on_lost_rank: str, engine: Engine, stepper: Stepper) -> "AllRanks":
    """To be called when the optimizer's set-up is complete."""
    if on_lost_rank == "continue" and engine.placement.transport.size > 1:
        return Survival(engine)
    return AllRanks(engine)


class AllRanks:
    """Everything in an optimizer that talks to other ranks goes through `step` or `together`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @property
    def lost_agents(self) -> list[int]:
        return []

    def step(self, advance: Callable[[], None]) -> None:
        """Take a step of the engine. It may be cut short and called again, or skipped."""
        advance()

    def together(self, name: str, call: Callable[[], Any]) -> Any:
        """The result of a call that all ranks make."""
        # Collective calls would wait for the group's own timeout, so the ranks meet first.
        self._engine.relay.reduce(0, torch.zeros(1), torch.add, name)
        return call()

    def show_life(self) -> None:
        """For work between two steps of the engine, which might be taken for a stall."""

    def need_all(self, feature: str, remedy: str) -> None:
        """Refuse a feature that could not outlive a rank, if the others must."""

    def before_saving(self) -> list[int]:
        """The agents that the engine's state goes without."""
        return []

    def after_loading(self) -> None:
        """The engine has taken over a saved state."""


class Survival(AllRanks):
    """After a loss all survivors start the algorithm afresh, from the models that they have.

    That is exact for any algorithm, wherever in a step the loss caught each of them.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._everyone = engine, engine.placement
        self._survivors = Survivors.of(engine.placement, engine.channel.timeout)
        self._lost = self._survivors.lost  # those whom the engine has given up
        self._connect()

    @property
    def lost_agents(self) -> list[int]:
        lost = sorted(self._survivors.lost)
        return [agent for rank in lost for agent in self._everyone.agents_of(rank)]

    def step(self, advance: Callable[[], None]) -> None:
        def advance_or_skip() -> None:
            if self._survivors.is_behind:
                self._engine.skip_step()
            else:
                self.catch_up()
                advance()

        _retried(advance_or_skip)
        self._survivors.count_step()

    def need_all(self, feature: str, remedy: str) -> None:
        raise InputError(f'{feature} needs all ranks, unlike on_lost_rank="continue". {remedy}.')

    def before_saving(self) -> list[int]:
        with suppress(ConnectionError):  # Survivors that are cut apart may still save.
            self.catch_up()
        return self.lost_agents

    def together(self, name: str, call: Callable[[], Any]) -> Any:
        """The result of a call that all survivors make."""

        def attempt() -> Any:
            self.catch_up()
            return call()

        return _retried(attempt)

    def catch_up(self) -> None:
        """Have the engine give up all who are known to be lost."""
        if self._lost != self._survivors.lost:
            self._connect()
            self._engine.start_afresh()

    def _connect(self) -> None:
        engine, everyone, lost = self._engine, self._everyone, self._survivors.lost
        network = engine.topology.network
        if lost:
            kept = np.delete(np.arange(everyone.n), self.lost_agents)
            try:
                network = network.among(kept, [engine.topology.nodes[agent] for agent in kept])
            except InputError as error:
                raise ConnectionError(
                    f"without agents {self.lost_agents} the survivors are cut apart, and would not "
                    f"reach one model: {error}"
                ) from None
        counts = np.diff(everyone.bounds)
        counts[sorted(lost)] = 0
        transport = SurvivingRanks(everyone.transport, self._survivors)
        channel = Channel(
            Placement(transport, counts.tolist()), engine.channel.timeout, engine.channel.number
        )
        engine.connect(network, channel)
        self._lost = lost


def _retried(call: Callable[[], Any]) -> Any:
    while True:
        try:
            return call()
        except Regrouped:
            continue
