"""The momentum of an accelerated algorithm, from step to step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dlearn.stepsize.model import StepModel, snap
from dlearn.transport.placement import Placement

EVERY = 8  # steps between two looks
# Too much momentum costs less than too little, and the estimate errs towards too little.
BELIEVED = 0.5
# A run that lasts this long moves slowly, and over a short way noise would pass for curvature.
LATE, LONG_WAY = 128, 32  # steps


class Move(NamedTuple):
    """One step of the agents here."""

    start: Tensor
    answer: Tensor  # where it led before any momentum was added
    end: Tensor


class Momentum:
    """β rises from 0 as in Nesterov's method, up to what the flattest direction asks for."""

    def __init__(self, model: StepModel, placement: Placement) -> None:
        self._model, self._placement = model, placement
        self._limit = 1.0
        self._since = 0  # the step from which β rises
        self._restart = 0  # the step that keeps no momentum
        self._last: list[Tensor] = []  # the agents' mean point and gradient when β was last revised

    def at(self, step: int) -> float:
        age = step - self._since
        return 0.0 if step == self._restart else min(age / (age + 3), self._limit)

    def fit(self, lowest: float, steps: Tensor) -> None:
        """Suit β to the flattest curvature, and to the steps of all agents of the job."""
        self._limit = self._model.momentum(lowest, steps.numpy())

    def start_again(self, step: int) -> None:
        self._since, self._last = step, []

    def look(self, step: int, move: Move, g: Tensor, steps: Tensor) -> None:
        """Restart if the move overshot, and revise β. g is taken at the end of the move.

        The error lingers in flat directions, so the way travelled lies along them, and the change
        of the gradient over that way gives their curvature at no cost.
        """
        placement = self._placement
        stride, lead = (move.answer - move.start).view(-1), (move.end - move.answer).view(-1)
        if (
            placement.transport.totals(stride.dot(lead).item())[0] < 0
        ):  # The momentum points uphill.
            self._restart = step
        if step > LATE and step % LONG_WAY:
            return
        point, gradient = placement.mean(move.end), placement.mean(g)
        if self._last:
            way, change = point - self._last[0], gradient - self._last[1]
            if way.norm() > 1000 * torch.finfo(g.dtype).eps * point.norm():
                curvature = float(snap((way.dot(change) / way.dot(way)).item()))
                if 0 < curvature < torch.inf:
                    self.fit(BELIEVED * curvature, steps)
        self._last = [point, gradient]

    def state_dict(self) -> dict[str, Any]:
        return {
            "limit": self._limit,
            "since": self._since,
            "restart": self._restart,
            "last": self._last,
        }

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        self._limit, self._since, self._restart = state["limit"], state["since"], state["restart"]
        self._last = [vector.to(like) for vector in state["last"]]
