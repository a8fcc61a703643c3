from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State
from dlearn.tensors import recycled
from dlearn.topology.network import Network
from dlearn.topology.thorough import thorough

if TYPE_CHECKING:
    from dlearn.engine.rounds import RoundEngine

# Of a disagreement, after a mix. Any momentum below 1 is stable while that is below 1/3.
LEFT = 1 / 8


class Offer(NamedTuple):
    """What the agents bring to an exchange, as copies."""

    sent: State  # x, and z and v if there are any
    kept: State  # Adam's m, and the share of m̄ that outlasts the round


class LocalDIGing(Algorithm):
    """Gradient tracking with a step count per agent, and one exchange in each round of steps.

        x ← x − D (g + c),    H_i times on agent i
        z = (the mean of those g) + c
        y = P x,    x ← y + β (y − the y before),    c ← c + P z − z

    x and z travel together. P is as many gossip rounds as leave an eighth of a disagreement. The
    parameters run ahead of the answer y; `exchange(last=True)` takes them back to it.

    With Adam or AdamW as the local step, its second moment v travels too, and its first moment m
    becomes what it would be if each step had seen P z:

        v ← max(P v, v / n),    m̄ ← β₁^H m̄ + (1 − β₁^H) P z,    m ← m̄

    It is close to K-GT (Liu, Lin, Koloskova and Stich, "Decentralized Gradient Tracking with Local
    Steps", 2023), with the outer momentum of DiLoCo (Douillard and others, 2023).
    """

    needs_every_message = True
    accepts_l1 = True
    accepts_max_grad_norm = True
    accepts_optimizer_class = True
    conserved = ("c",)
    positions = ("answer",)
    neural_step = 0.1

    outer_momentum: float
    tracking: bool
    _engine: RoundEngine

    def fill_state(self, x: Tensor, state: State) -> None:
        if "answer" not in state:
            state["answer"] = x.clone()
        names = ["c", "mean_g", "mean_m"] if self._engine.moments else ["c", "mean_g"]
        for name in names:
            if self.tracking and name not in state:
                state[name] = torch.zeros_like(x)

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        if not self.tracking:
            return self.descend(x, g, lr)
        # An agent that takes no step in a round is left with its mean of the round before.
        state["mean_g"].lerp_(g, self._engine.newest_share(g))
        return self.descend(x, torch.add(g, state["c"], out=recycled(g, g.shape)), lr)

    def offer(self, x: Tensor, state: State) -> Offer:
        sent, kept, moments = {"x": x}, {}, self._engine.moments
        if self.tracking:
            sent["z"] = state["mean_g"] + state["c"]
        if moments:
            sent["v"] = moments.second(x)
            if self.tracking:
                kept = {"m": moments.first(x), "share": moments.retention(x, self._engine.taken)}
        return Offer(sent, kept)

    def drop_correction(self, offer: Offer, state: State) -> None:
        """For an offer that is mixed only after c has gone back to zero."""
        if "z" in offer.sent:
            offer.sent["z"] -= state["c"]

    def changes(self, offer: Offer, mixed: State, state: State) -> State:
        """What an exchange adds to x, c, v and m. As differences, they bear being added late."""
        (sent, kept), y = offer, mixed["x"]
        changes = {"x": (y - state["answer"]).mul_(self.outer_momentum).add_(y - sent["x"])}
        state["answer"] = y
        if "z" in sent:
            changes["c"] = mixed["z"] - sent["z"]
        if "v" in sent:
            changes["v"] = mixed["v"] - sent["v"]
        if kept:
            state["mean_m"] = self._clipped(mixed["z"]).lerp(state["mean_m"], kept["share"])
            changes["m"] = state["mean_m"] - kept["m"]
        return changes

    def add_changes(self, x: Tensor, changes: State, state: State) -> Tensor:
        engine = self._engine
        if "c" in changes:
            state["c"] += changes["c"]
        if engine.moments:
            engine.moments.add(changes.get("m"), changes["v"], engine.taken, 1 / engine.placement.n)
        return x + changes["x"]

    @classmethod
    def network_for(cls, network: Network) -> Network:
        return thorough(network, LEFT)
