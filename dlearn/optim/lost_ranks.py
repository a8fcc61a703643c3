"""`on_lost_rank`: an optimizer's calls either need all ranks, or go on with those that are left."""

import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from dlearn.engine.engine import Engine
from dlearn.errors import InputError
from dlearn.optim.stepper import Stepper
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel
from dlearn.transport.linked.job import LinkedJob
from dlearn.transport.placement import Placement
from dlearn.transport.torch_group import TorchGroup

log = logging.getLogger(__name__)

# In the engine's "progress": the run, and the epoch of its view, in which the state was formed.
# Only states that agree in both fit together. One that was left in the middle of a step, or started
# afresh out of turn, fits no other.
RUN, VIEW, NO_VIEW = "run", "view", -1

UNDER_TORCHRUN = (
    'dlearn: on_lost_rank="continue" cannot keep torchrun from ending healthy ranks. It does so '
    "when another of its own dies, and under --rdzv-backend=c10d when the rendezvous' machine "
    "does. Start each rank with python, and set RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT."
)


def check_setting(on_lost_rank: str, engine: Engine) -> None:
    if on_lost_rank not in ("raise", "continue"):
        raise InputError(f'on_lost_rank must be "raise" or "continue", got {on_lost_rank!r}')
    transport, network = engine.placement.transport, engine.topology.network
    transport.agree({"on_lost_rank": on_lost_rank})
    if on_lost_rank == "raise":
        return
    if isinstance(transport, TorchGroup) and "gloo" not in dist.get_backend_config(transport.group):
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
    transport = engine.placement.transport
    if transport.size == 1:
        return AllRanks(engine)
    run = transport.gather(secrets.randbits(48))[0]
    if on_lost_rank == "raise":
        return AllRanks(engine, run)
    if not isinstance(transport, LinkedJob):
        from dlearn.transport.sites import linked  # Only now, since it loads gRPC.

        if transport.is_main and "TORCHELASTIC_RUN_ID" in os.environ:
            log.warning(UNDER_TORCHRUN)
        transport = linked(transport)
    return RanksLeft(engine, run, stepper, transport)


class AllRanks:
    """Everything in an optimizer that talks to other ranks goes through `step` or `together`."""

    def __init__(self, engine: Engine, run: int | None = None) -> None:
        self._engine, self._run = engine, run
        # NCCL has no tags, by which a rank that has loaded nothing would be found out.
        self._must_compare = engine.channel.device.type != "cpu"
        self._clock: int | None = None  # after the latest step

    @property
    def lost_agents(self) -> list[int]:
        return []

    @property
    def is_coming_back(self) -> bool:
        return False

    def step(self, advance: Callable[[], None]) -> None:
        """Take a step of the engine. It may be cut short and called again, or skipped."""
        self._compare_if_loaded()
        with self._noting_a_break():
            self._step(advance)
        self._clock = self._engine.clock

    def can_step_aside(self) -> bool:
        """Whether the next step only has messages to carry, as far as this rank knows."""
        transport = self._engine.placement.transport
        # NCCL needs all ranks' calls in one order, which a second thread would upset.
        return transport.size > 1 and transport.device.type == "cpu" and not self._must_compare

    def step_aside(self, talk: Callable[[], None]) -> bool:
        """A step's messages, on a thread that must leave the algorithm's state alone.

        False if the members changed meanwhile. The step is then still to be taken, by `step`.
        """
        self._clock = self._engine.clock + 1
        with self._noting_a_break():
            return self._try(talk)

    def together(self, name: str, call: Callable[[], Any]) -> Any:
        """The result of a call that all ranks make."""
        self._compare_if_loaded()
        return self._together(name, call)

    def show_life(self) -> None:
        """For work between two steps of the engine, which might be taken for a stall."""

    def need_all(self, feature: str, remedy: str) -> None:
        """Refuse a feature that could not outlive a rank, if the others must."""

    def after_loading(self) -> None:
        """Loading is no collective call, so the ranks compare what they loaded at the next one."""
        self._must_compare = self._engine.clock != self._clock

    @contextmanager
    def _noting_a_break(self) -> Iterator[None]:
        """A step changes the state in place, so a broken one would lead to another limit."""
        progress = self._engine.state["progress"]
        try:
            yield
        except (InputError, FloatingPointError):  # These come before any change.
            raise
        except BaseException:
            progress[VIEW], self._clock = NO_VIEW, None
            self._must_compare |= self._run is None
            raise
        if self._run is not None:
            progress[RUN] = self._run

    def _step(self, advance: Callable[[], None]) -> None:
        advance()

    def _try(self, talk: Callable[[], None]) -> bool:
        talk()
        return True

    def _together(self, name: str, call: Callable[[], Any]) -> Any:
        # Collective calls would wait for the group's own timeout, so the ranks meet first.
        self._engine.relay.reduce(0, torch.zeros(1), torch.add, name)
        return call()

    def _compare_if_loaded(self) -> None:
        if not self._must_compare:
            return
        engine, name = self._engine, "load_state_dict()"

        def extremes() -> list[list[int]]:
            progress = engine.state["progress"]
            own = torch.tensor([engine.clock, progress.get(VIEW, 0), progress.get(RUN, 0)])
            both = engine.relay.reduce(0, torch.stack([-own, own]), torch.maximum, name)
            return [(-both[0]).tolist(), both[1].tolist()]

        try:
            (earliest, *lowest), (latest, *highest) = self._together(name, extremes)
        except ConnectionError as error:
            if "out of step" in str(error):
                error.add_note("This rank has loaded a state: load one on all ranks, or on none.")
            raise
        if earliest != latest:
            raise InputError(
                f"the ranks have loaded states of different steps, from {earliest} to "
                f"{latest}, which do not fit together. Load those of one step on all"
            )
        self._must_compare = False
        if lowest[1] != highest[1] and engine.placement.transport.is_main:
            log.warning("dlearn: the loaded states are of different runs: tracking starts afresh.")
        if lowest != highest or lowest[0] == NO_VIEW:
            engine.mixer.restore({})
            engine.start_afresh()
        self._settle_view()

    def _settle_view(self) -> None:
        self._engine.state["progress"].pop(VIEW, None)


class RanksLeft(AllRanks):
    """After a loss or a return, all start the algorithm afresh from the models that they have.

    That is exact for any algorithm, wherever in a step the change caught each of them.
    """

    def __init__(self, engine: Engine, run: int, stepper: Stepper, job: LinkedJob) -> None:
        super().__init__(engine, run)
        self._stepper, self._everyone = stepper, engine.placement
        self._survivors = job.survivors(engine.channel.timeout)
        self._taken_over: dict[str, Any] | None = None  # the job's progress, until our first step
        self._connect()
        self._settle_view()
        if self._survivors.is_new:
            self._survivors.come_back(self._catch_up)

    @property
    def lost_agents(self) -> list[int]:
        kept = self._agents_of(self._survivors.transport.members)
        return np.setdiff1d(np.arange(self._everyone.n), kept).tolist()

    def can_step_aside(self) -> bool:
        is_settled = self._survivors.are_settled_on(self._transport, self._are_connected)
        return is_settled and super().can_step_aside()

    @property
    def is_coming_back(self) -> bool:
        return self._taken_over is not None

    def show_life(self) -> None:
        self._survivors.show_life()

    def need_all(self, feature: str, remedy: str) -> None:
        raise InputError(f'{feature} needs all ranks, unlike on_lost_rank="continue". {remedy}.')

    def after_loading(self) -> None:
        if self._taken_over is None:
            super().after_loading()
            return
        log.warning(
            "dlearn: this site has come back, and keeps the job's clock, not the saved one."
        )
        self._engine.mixer.restore({})
        self._take_over(self._taken_over)

    def _step(self, advance: Callable[[], None]) -> None:
        engine = self._engine

        def attempt() -> None:
            self._catch_up()
            clock, engine.state["progress"][VIEW] = engine.clock, NO_VIEW
            try:
                advance()
            except BaseException:
                engine.state["progress"]["step"] = clock
                raise
            self._settle_view()

        if not self._survivors.step(attempt, self._are_connected):
            engine.skip_step()
            engine.state["progress"][VIEW] = NO_VIEW
        self._taken_over = None

    def _try(self, talk: Callable[[], None]) -> bool:
        self._taken_over = None
        return self._survivors.try_step(talk)

    def _together(self, name: str, call: Callable[[], Any]) -> Any:
        def attempt() -> Any:
            self._catch_up()
            return call()

        if self._taken_over is None:
            return self._survivors.together(attempt)
        # We were let in at a step, so the others have made this call already.
        log.warning("dlearn: this site has just come back, so %s covers it alone for now.", name)
        engine, placement = self._engine, self._engine.placement
        engine.placement = Placement.alone(len(placement.held))
        try:
            return call()
        finally:
            engine.placement = placement

    def _settle_view(self) -> None:
        self._engine.state["progress"][VIEW] = self._transport.epoch

    def _catch_up(self) -> None:
        """Have the engine work in the view that is agreed now."""
        survivors = self._survivors
        if self._transport is survivors.transport:
            return
        self._connect()
        self._engine.start_afresh()
        if self._must_compare:  # Other ranks may have started afresh before they loaded.
            self._engine.state["progress"][VIEW] = NO_VIEW
        else:
            self._settle_view()
        lost, back = survivors.news()
        here = self._transport.name_of(self._transport.rank)
        if lost:
            names = " and ".join(map(self._everyone.describe, lost))
            log.warning("dlearn: %s has lost %s, and carries on with the rest.", here, names)
        for rank in back:
            log.warning("dlearn: %s is back.", self._transport.name_of(rank))
        if survivors.newcomers:
            self._hand_over()

    @torch.no_grad()
    def _hand_over(self) -> None:
        """Each newcomer gets a neighbour's parameters, before anyone takes the next step."""
        engine, survivors, layout = self._engine, self._survivors, self._stepper.layout()
        here, channel = self._transport.rank, engine.channel
        own = None if survivors.is_new else engine.progress_to_hand_over()
        offered = self._transport.gather(own)
        for donor, newcomer in survivors.donors():
            if here == donor:
                channel.exchange(0, {}, {newcomer: layout.parameters()[:1].cpu()}, "a return")
            elif here == newcomer:
                progress = next(filter(None, offered))
                if progress["active"] != layout.active:
                    raise InputError("the job trains other parameters than this site: freeze alike")
                row = torch.empty(1, sum(layout.widths), dtype=layout.dtype)
                channel.exchange(0, {donor: row}, {}, "a return")
                layout.scatter(row.expand(len(engine.placement.held), -1))
                self._take_over(progress)
                survivors.has_model()
        survivors.meet()

    def _take_over(self, progress: dict[str, Any]) -> None:
        self._taken_over, self._run = progress, progress.get(RUN, self._run)
        self._engine.take_over_progress(progress)

    def _connect(self) -> None:
        engine, transport = self._engine, self._survivors.transport
        try:
            network = self._network_of(transport.members)
        except InputError as error:
            self._survivors.halt(
                f"without agents {self.lost_agents} the survivors are cut apart, and would not "
                f"reach one model: {error}"
            )
        counts = np.diff(self._everyone.bounds) * np.isin(range(transport.size), transport.members)
        placement, before = Placement(transport, counts.tolist()), engine.channel
        engine.connect(network, Channel(placement, before.timeout, before.number))
        self._transport = transport

    def _are_connected(self, members: list[int]) -> bool:
        try:
            self._network_of(members)
        except InputError:
            return False
        return True

    def _network_of(self, members: list[int]) -> Network:
        topology, kept = self._engine.topology, self._agents_of(members)
        if len(kept) == topology.n:
            return topology.network
        return topology.network.among(kept, [topology.nodes[agent] for agent in kept])

    def _agents_of(self, members: list[int]) -> np.ndarray:
        return np.concatenate([self._everyone.agents_of(rank) for rank in members])
