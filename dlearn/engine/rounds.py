"""RoundEngine: an engine whose agents step alone, and exchange at the end of each round."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dlearn.engine.algorithm import State
from dlearn.engine.engine import Engine
from dlearn.engine.rules.local_diging import LocalDIGing, Offer
from dlearn.errors import InputError, check_count
from dlearn.mixing.quantizer import BLOCK
from dlearn.tensors import upload

Counts = int | Sequence[int] | Tensor | None
LATE = "late_"  # marks the changes of an exchange that wait in the algorithm's state
# In this round, an agent's steps and the calls of step(). In all, those calls, the ones whose
# exchange is complete, and the rounds that have ended.
COUNTERS = ("taken", "calls", "steps", "exchanged", "ended")


class Moments(Protocol):
    """Adam's moments, as matrices like x. `taken` has each agent's steps in the present round."""

    def first(self, x: Tensor) -> Tensor: ...

    def second(self, x: Tensor) -> Tensor: ...

    def retention(self, x: Tensor, taken: list[int]) -> Tensor: ...

    def add(self, first: Tensor | None, second: Tensor, taken: list[int], floor: float) -> None: ...


def read_counts(local_steps: Any, n: int) -> list[int] | None:
    """n valid step counts, from one number or n of them."""
    if isinstance(local_steps, Tensor | np.ndarray):
        local_steps = local_steps.tolist()
    if local_steps is None:
        return None
    if isinstance(local_steps, str) or not isinstance(local_steps, Sequence):
        return [check_count("local_steps", local_steps)] * n
    if len(local_steps) != n:
        raise InputError(
            f"local_steps must be one number or one per agent: got {len(local_steps)} counts for "
            f"{n} agents"
        )
    return [check_count(f"local_steps of agent {i}", one) for i, one in enumerate(local_steps)]


class RoundEngine(Engine):
    """Its clock counts exchanges. Ranks differ in their steps, so the part "round" counts those.

    An exchange is `offer`, `mix`, `end_round` and `receive`. Only `mix` talks to other ranks, and
    it changes nothing but the mixer, so it may be cut short, or run beside further local steps.
    """

    algorithm: LocalDIGing
    counts: list[int] | None  # for each agent that the job began with
    overlap = 0
    moments: Moments | None = None
    in_lockstep = False

    def set_up(self, counts: list[int] | None, overlap: int) -> None:
        self.counts, self.overlap = counts, overlap
        self._held = self.placement.held  # A loss numbers the agents anew.

    def keep_in_lockstep(self) -> None:
        """For ranks that take each step together: a round lasts the largest count of them all."""
        if self.counts is None:
            raise InputError(
                "local_steps cannot be None here, where nobody would call exchange(): give a "
                "number, or one per agent"
            )
        self.in_lockstep = True

    # Where the round stands.

    @property
    def steps_taken(self) -> int:
        return max(self._round["steps"])

    @property
    def calls(self) -> int:
        """The steps of this process in the present round."""
        return max(self._round["calls"])

    @property
    def taken(self) -> list[int]:
        """Those of each agent here."""
        return self._round["taken"]

    @property
    def length(self) -> int:
        """The steps of this process in a whole round, and 0 if the user ends each."""
        return max(self.counts if self.in_lockstep and self.counts else self._own_counts or [0])

    def finished_rows(self) -> list[int]:
        pairs = zip(self.taken, self._own_counts, strict=False)
        return [row for row, (taken, count) in enumerate(pairs) if taken >= count]

    @property
    def round_is_over(self) -> bool:
        if self.in_lockstep:
            return self.calls >= self.length
        return len(self.finished_rows()) == len(self._held)

    def newest_share(self, like: Tensor) -> Tensor | float:
        """The weight of the step under way in each agent's mean over the round."""
        shares = [1 / (taken + 1) for taken in self.taken]
        for row in self.finished_rows():
            shares[row] = 0.0
        if len(set(shares)) == 1:
            return shares[0]
        return upload(torch.tensor(shares, dtype=like.dtype), like.device)[:, None]

    # Steps.

    def advance(self, x: Tensor, g: Tensor) -> Tensor:
        """A local step, and whatever falls due after it."""
        x = self.step_locally(x, g)
        if self.local_step:  # It would reuse its matrix.
            x = x.clone()
        if self.calls == self.overlap or self.round_is_over:
            x = self.catch_up(x)
        return self.exchange(x) if self.round_is_over else x

    def step_locally(self, x: Tensor, g: Tensor) -> Tensor:
        state, finished = self.filled_state(x), self.finished_rows()
        if len(finished) < len(x):
            moved = self.algorithm.update(x, self._followed(x, g), self.settings.lr, state)
            for row in finished:
                moved[row] = x[row]
            x = moved
        counted = self._round
        for row in range(len(x)):
            counted["taken"][row] += row not in finished
            counted["calls"][row] += 1
            counted["steps"][row] += 1
        return x

    def filled_state(self, x: Tensor) -> State:
        """The algorithm's state. A rank that has not stepped yet then has the others' entries."""
        self.algorithm.fill_state(x, self.state["algorithm"])
        if self.settings.momentum is not None and not self.state["momentum"]:
            self.state["momentum"]["m"] = torch.zeros_like(x)
        return self.state["algorithm"]

    # Exchanges.

    def exchange(self, x: Tensor) -> Tensor:
        """All of an exchange at once."""
        offer = self.offer(x)
        mixed = self.mix(offer)
        self.end_round()
        self.receive(offer, mixed)
        return x if self.overlap else self.catch_up(x)

    def offer(self, x: Tensor) -> Offer:
        return self.algorithm.offer(x, self.filled_state(x))

    def mix(self, offer: Offer, clock: int | None = None) -> State:
        """What was sent, after one mix."""
        clock = self.clock if clock is None else clock
        matrices, width = list(offer.sent.values()), offer.sent["x"].shape[1]
        if self.network.bits and self.network.rounds > 1 and len(matrices) > 1:
            # They travel as one row, and v would drown in a block that it shared with x.
            matrices = [functional.pad(rows, (0, -width % BLOCK)) for rows in matrices]
        self.mixer.begin(clock, self.subject)
        mixed = self.mixer.mix_together(clock, matrices)
        return {
            name: rows[:, :width].contiguous() for name, rows in zip(offer.sent, mixed, strict=True)
        }

    def end_round(self) -> None:
        rows = len(self._held)
        self._round.update(taken=[0] * rows, calls=[0] * rows, ended=[self.clock + 1] * rows)

    def receive(self, offer: Offer, mixed: State) -> None:
        """Count the exchange, and keep its changes for `catch_up`."""
        state = self.state["algorithm"]
        changes = self.algorithm.changes(offer, mixed, state)
        state.update({LATE + name: rows for name, rows in changes.items()})
        self._count_exchange()

    def catch_up(self, x: Tensor) -> Tensor:
        """Add the changes that wait, if there are any."""
        state = self.state["algorithm"]
        late = {name: state.pop(name) for name in list(state) if name.startswith(LATE)}
        if not late:
            return x
        changes = {name.removeprefix(LATE): rows for name, rows in late.items()}
        x = self.algorithm.add_changes(x, changes, self.filled_state(x))
        if self.overlap:  # Ranks that are saved together need the same entries, wherever each is.
            state.update({name: rows.zero_() for name, rows in late.items()})
        return x

    def answer(self, x: Tensor) -> Tensor:
        """x, but for the momentum's lead on an agent that has not stepped since it was added."""
        if "answer" not in self.state["algorithm"] or all(self.taken):
            return x
        has_stepped = torch.tensor(self.taken, device=x.device)[:, None] > 0
        return torch.where(has_stepped, x, self.state["algorithm"]["answer"])

    # Lost ranks.

    def skip_step(self) -> None:
        if max(self._round["ended"]) <= self.clock:  # With overlap it has ended already.
            self.end_round()
        self._count_exchange()

    def start_afresh(self) -> None:
        """The corrections go back to zero. The round's gradients stay, and give new ones."""
        state = self.state["algorithm"]
        kept = {name: state[name] for name in ("answer", "mean_g", "mean_m") if name in state}
        super().start_afresh()
        self.state["algorithm"].update(kept)

    def progress_to_hand_over(self) -> dict[str, Any]:
        pace = [max(self._round["exchanged"]), self.length]
        return {**super().progress_to_hand_over(), "pace": pace}

    def take_over_progress(self, progress: dict[str, Any]) -> None:
        """It begins the round that the others are ending, and counts their steps at its pace."""
        progress = dict(progress)
        steps, length = progress.pop("pace")
        if length and self.length:
            steps = steps * self.length // length
        self.state.update(algorithm={}, round={})
        self._round.update({name: [steps] * len(self._held) for name in ("steps", "exchanged")})
        super().take_over_progress(progress)

    def _count_exchange(self) -> None:
        self.state["progress"]["step"] += 1
        self._round["exchanged"] = [self.steps_taken - self.calls] * len(self._held)

    @property
    def _own_counts(self) -> list[int]:
        return (self.counts or [])[self._held.start : self._held.stop]

    @property
    def _round(self) -> dict[str, list[int]]:
        counted = self.state["round"]
        if not counted:
            counted.update({name: [0] * len(self._held) for name in COUNTERS})
        return counted
