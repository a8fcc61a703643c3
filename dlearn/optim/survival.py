"""`on_lost_rank="continue"`: the engine carries on over the ranks that are left."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch.distributed as dist

from dlearn.errors import InputError
from dlearn.optim.engine import Engine
from dlearn.ranks.placement import Placement
from dlearn.ranks.surviving import SurvivingRanks, SurvivingWire
from dlearn.ranks.survivors import Regrouped, Survivors


def check_setting(on_lost_rank: str, engine: Engine) -> None:
    if on_lost_rank not in ("raise", "continue"):
        raise InputError(f'on_lost_rank must be "raise" or "continue", got {on_lost_rank!r}')
    ranks, network = engine.placement.ranks, engine.topology.network
    ranks.agree({"on_lost_rank": on_lost_rank})
    if on_lost_rank == "raise":
        return
    if ranks.group is not None and "cpu:gloo" not in dist.get_backend_config(ranks.group):
        raise InputError('on_lost_rank="continue" needs gloo: NCCL cannot outlive a rank')
    needs_balance = engine.algorithm.needs_doubly_stochastic or (
        network.bits and not network.static
    )
    if needs_balance and not network.symmetric:
        raise InputError(
            f'on_lost_rank="continue" cannot work on {engine.topology}, whose one-way links a loss '
            "would unbalance. Use an undirected graph, or PushDIGing without compression."
        )


class Survival:
    """After a loss all survivors start the algorithm afresh, from the models that they have.

    That is exact for any algorithm, wherever in a step the loss caught each of them.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._everyone = engine, engine.placement
        self._survivors = Survivors.of(engine.placement, engine.wire.timeout)
        self._lost = self._survivors.lost  # those whom the engine has given up
        self._connect()

    @property
    def lost_agents(self) -> list[int]:
        lost = sorted(self._survivors.lost)
        return [agent for rank in lost for agent in self._everyone.agents_of(rank)]

    def step(self, advance: Callable[[], None]) -> None:
        def advance_or_skip() -> None:
            if self._survivors.is_behind:
                self._engine.state["progress"]["step"] += 1
            else:
                self.catch_up()
                advance()

        _retried(advance_or_skip)
        self._survivors.count_step()

    def together(self, call: Callable[[], Any]) -> Any:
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
        ranks = SurvivingRanks(everyone.ranks, self._survivors)
        wire = SurvivingWire(engine.wire, Placement(ranks, counts.tolist()), self._survivors)
        engine.connect(network, wire)
        self._lost = lost


def _retried(call: Callable[[], Any]) -> Any:
    while True:
        try:
            return call()
        except Regrouped:
            continue
