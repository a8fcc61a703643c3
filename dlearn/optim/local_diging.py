"""`LocalDIGing`: when a rank exchanges, and how it does so in the background."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributed.algorithms.join import JoinHook

from dlearn.engine import audit, rules
from dlearn.engine.algorithm import State
from dlearn.engine.rounds import Counts, RoundEngine, read_counts
from dlearn.engine.rules.local_diging import Offer
from dlearn.errors import InputError, check_count, check_number
from dlearn.optim.adam_moments import AdamMoments
from dlearn.optim.docstrings import documented
from dlearn.optim.edit_watch import EditWatch
from dlearn.optim.gradients import Gradients
from dlearn.optim.layout import Layout
from dlearn.optim.optimizer import DecentralizedOptimizer
from dlearn.topology import Topology
from dlearn.transport.channel import Channel
from dlearn.transport.interface import KEEP_IN_STEP


@documented("Topology.path(3), lr=0.05, local_steps=[2, 5, 4]")
class LocalDIGing(rules.LocalDIGing, DecentralizedOptimizer):
    """local_steps: the steps in a round: one number, or one per agent of the whole topology. A
        rank exchanges when its own agents have taken theirs, and until then one that has finished
        ignores its gradients. With None, only `exchange()` ends a round.
    outer_momentum: β.
    tracking: False leaves c and z out. That sends less, and is not exact on unlike data.
    overlap: send in the background, and add the result this many steps later.
    """

    state: defaultdict[Any, Any]
    _shows_states = True
    _engine: RoundEngine
    _sending: tuple[Offer, Future[State | None]] | None = None

    def __init__(
        self,
        params: Any,
        topology: Topology,
        lr: float | Sequence[float] | Tensor,
        *,
        local_steps: Counts = 32,
        outer_momentum: float = 0.7,
        tracking: bool = True,
        overlap: int = 0,
        **options: Any,
    ) -> None:
        self.check_topology(topology)
        if not isinstance(tracking, bool):
            raise InputError(f"tracking must be true or false, got {tracking!r}")
        self.outer_momentum = check_number("outer_momentum", outer_momentum, below=1)
        self.tracking, self._watch = tracking, EditWatch()
        self._schedule = read_counts(local_steps, topology.n), check_count("overlap", overlap, 0)
        super().__init__(params, topology, lr, **options)
        if self._inner_optimizers and issubclass(options["optimizer_class"], torch.optim.Adam):
            self._engine.moments = AdamMoments(self._inner_optimizers)

    @property
    def local_steps(self) -> list[int] | None:
        """Every agent's count. A new one holds at once, and `state_dict()` does not store it."""
        return self._engine.counts and list(self._engine.counts)

    @local_steps.setter
    def local_steps(self, local_steps: Counts) -> None:
        self._engine.counts = read_counts(local_steps, self.topology.n)

    @property
    def steps_taken(self) -> int:
        """This rank's calls of `step()`. A site that comes back also counts those it missed."""
        self._engine.state = self.state
        return self._engine.steps_taken

    @property
    def exchanges(self) -> int:
        """How many rounds have ended. Unlike `steps_taken`, it is the same on all ranks."""
        return self.state["progress"].get("step", 0) + (self._sending is not None)

    def exchange(self, *, last: bool = False) -> None:
        """End the round now. Every rank must end as many.

        Args:
            last: also wait for the result, and leave the parameters at the answer, without the
                momentum's lead. Call it before you use, store or edit the model. Training may go
                on afterwards.

        >>> from dlearn import LocalDIGing, Topology
        >>> x = [torch.tensor(start, requires_grad=True) for start in (0.0, 4.0)]
        >>> optimizer = LocalDIGing([[own] for own in x], Topology.ring(2), 0.1, local_steps=None)
        >>> optimizer.exchange(last=True)
        >>> [own.item() for own in x]
        [2.0, 2.0]
        """
        engine = self.prepared_engine()
        assert isinstance(engine, RoundEngine)
        layout = self._current_layout()
        if not layout.active:
            return
        self._state_dicts.consolidated = None
        with (
            self._in_training(),
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(layout.device.type, enabled=False),
        ):
            if last:
                self._drop_lead(layout)
            # In lockstep it is known that no other rank has a round to end either.
            if engine.calls or not (last and engine.in_lockstep):
                self._end_round(layout)
            if last:
                self._drop_lead(layout)
                # The momentum starts again from the parameters, whatever is done to them now.
                self.state["algorithm"].pop("answer", None)
                self._watch.allow_edits()

    def consolidate_state_dict(self, to: int = 0) -> bool:
        self.prepared_engine()
        layout = self._current_layout()
        if layout.active:
            with torch.no_grad():
                self._engine.filled_state(self._watch.read(layout))
        return super().consolidate_state_dict(to)

    def join_hook(self, **options: Any) -> JoinHook:
        raise InputError(
            "Join makes all ranks talk at every step, which LocalDIGing is there to avoid. For "
            "uneven numbers of batches give each rank its own local_steps, or give None and call "
            "exchange() equally often on all."
        )

    def __getstate__(self) -> dict[str, Any]:
        own = {"outer_momentum": self.outer_momentum, "tracking": self.tracking}
        return {**super().__getstate__(), **own, "_watch": EditWatch()}

    def _make_engine(self, topology: Topology, channel: Channel) -> RoundEngine:
        engine = RoundEngine(self, topology, channel)
        engine.set_up(*self._schedule)
        shared = {"outer_momentum": self.outer_momentum, "tracking": self.tracking}
        channel.placement.transport.agree({**shared, "overlap": engine.overlap})
        return engine

    def _take_step(self, layout: Layout, g: Gradients) -> None:
        engine = self._engine
        self._stepper.prepare(self.param_groups, layout)
        self._stepper.audit.watch_for_clipping(engine, g.rows, g.norms)
        self._watch.write(layout, engine.step_locally(self._watch.read(layout), g.rows))
        if self._sending is None or self._sending[1].done():  # Or else that thread shows it.
            self._ranks.show_life()
        if engine.round_is_over:
            self._end_round(layout)
        elif engine.calls == engine.overlap:
            self._catch_up(layout)

    def _end_round(self, layout: Layout) -> None:
        engine = self._engine
        self._catch_up(layout)
        if self.outer_momentum:
            self._watch.warn_if_edited()
        # An audit talks to the others, and changes what the next local step reads.
        if engine.overlap and self._ranks.can_step_aside() and not audit.is_due(engine):
            self._send(engine.offer(self._audited(self._watch.read(layout))))
            return
        with self._counting_exchanges():
            self._ranks.step(
                lambda: self._watch.write(
                    layout, engine.exchange(self._audited(self._watch.read(layout)))
                )
            )

    def _audited(self, x: Tensor) -> Tensor:
        if self.tracking:
            g = self._engine.filled_state(x)["mean_g"]
            self._stepper.audit.before_mixing(self._engine, g, g.norm(dim=1).cpu())
        return x

    def _send(self, offer: Offer) -> None:
        engine, clock = self._engine, self._engine.clock

        def mix() -> State | None:
            mixed: State = {}
            is_done = self._ranks.step_aside(lambda: mixed.update(engine.mix(offer, clock)))
            return mixed if is_done else None

        engine.end_round()
        worker = ThreadPoolExecutor(1, "dlearn-exchange")
        self._sending = offer, worker.submit(mix)
        worker.shutdown(wait=False)

    def _finish_sending(self) -> None:
        if self._sending is None:
            return
        offer, sending = self._sending
        sending.exception()  # An interrupt while it waits must not lose the exchange.
        self._sending = None
        with self._counting_exchanges(), torch.inference_mode(False), torch.no_grad():
            mixed = sending.result()
            if not self.state["progress"]:  # The user has cleared the state meanwhile.
                return
            if mixed is None:
                self._send_again(offer)
            else:
                self._engine.receive(offer, mixed)

    def _send_again(self, offer: Offer) -> None:
        """A rank was lost or came back. All start afresh, which the other thread could not do."""

        def exchange() -> None:
            self._audited(offer.sent["x"])
            self._engine.receive(offer, self._engine.mix(offer))

        self.drop_correction(offer, self.state["algorithm"])
        self._ranks.step(exchange)

    def _catch_up(self, layout: Layout) -> None:
        self._finish_sending()
        self._watch.write(layout, self._engine.catch_up(self._watch.read(layout)))

    def _drop_lead(self, layout: Layout) -> None:
        self._catch_up(layout)
        self._watch.write(layout, self._engine.answer(self._watch.read(layout)))

    def _current_layout(self) -> Layout:
        if self._sending and not (self.state["progress"] and self._stepper.has_current_layout()):
            self._finish_sending()  # Its result has the old columns.
        return super()._current_layout()

    def _together(self, name: str, call: Callable[[], Any]) -> Any:
        self._finish_sending()
        with self._counting_exchanges():
            return super()._together(name, call)

    @contextmanager
    def _counting_exchanges(self) -> Iterator[None]:
        """The transport knows only of steps, which here the ranks need not share."""
        try:
            yield
        except ConnectionError as error:
            advice = (
                f"All ranks must make the same number of exchanges, and this one has completed "
                f"{self._engine.clock}, in {self.steps_taken} steps. Give each rank steps in "
                "proportion to its local_steps, or loop until optimizer.exchanges reaches a number."
            )
            said = str(error).replace(KEEP_IN_STEP, "").replace("at step ", "at exchange ")
            if not self.lost_agents:  # A rank that has fewer to make looks like one that died.
                said = f"{said.rstrip('. ')}. {advice}"
            error.args = (said,)
            raise
