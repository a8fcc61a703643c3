"""Measures a convex run, and decides when it has converged or diverged."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dlearn.problems.objective import Objective

Metrics = dict[str, float | None]

# Local gradients this many times their first size do not come back.
DIVERGED = 1e8


def next_record(step: int, per_doubling: int = 4, spacing: int = 64) -> int:
    """The next step to measure: some per doubling, then evenly spaced, then 128 per doubling."""
    interval = min(_power_of_two(step // per_doubling), max(_power_of_two(step // 128), spacing))
    return (step // interval + 1) * interval


def next_history(step: int) -> int:
    """The next step of `solve`'s history: a subset, since a record costs several steps' time."""
    return next_record(step, per_doubling=2, spacing=256)


class Position(NamedTuple):
    centre: Tensor  # the agents' mean
    spread: float  # their root mean square distance from it

    def residual(self, optimum: Tensor | None) -> float | None:
        """‖x − x*‖ / ‖x*‖, which splits into the agents' spread and their mean's distance."""
        if optimum is None:
            return None
        optimum = optimum.to(self.centre.device)
        distance = math.hypot(self.spread, _length(self.centre - optimum))
        return distance / (_length(optimum) or 1)


class Monitor:
    """Gradients are measured relative to those at the start, and disagreement relative to x."""

    def __init__(self, problem: Objective, x: Tensor, g: Tensor, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._first_size = problem.placement.norms(g)[0] / math.sqrt(problem.n)
        self._first_norm = _length(problem.pooled_slope(x, g))
        # Agents whose gradients cancel to rounding are at the optimum, however small `tol` is.
        self._noise = 8 * torch.finfo(g.dtype).eps * self._first_size
        self._checked = (0, math.inf)
        self._error = math.inf
        self.next_check = 0

    def look(self, x: Tensor, g: Tensor, tracker: Tensor | None) -> str | None:
        """Measure the run, and return "converged" or "diverged" if it is over."""
        problem, placement = self._problem, self._problem.placement
        # The trackers are a step behind g, and their mean is that step's mean gradient.
        states = [x] if tracker is None else [x, tracker]
        gradient, *means = placement.means(g, *states)
        centre, gaps = means[0], [own - mean for own, mean in zip(states, means, strict=True)]
        self._slope = problem.slope(centre, gradient)
        size, gradient_size, spread, *tracking = placement.norms(x, g, *gaps)
        unit = math.sqrt(problem.n) * (self._first_size or 1)
        self._tracking = tracking[0] / unit if tracking else None
        self.position = Position(centre, spread / math.sqrt(problem.n))
        self._consensus = spread / size if size else 0.0
        limit = DIVERGED * self._first_size * math.sqrt(problem.n)
        if not (gradient_size <= limit and math.isfinite(size)):
            return "diverged"
        if self._tol == 0:
            return None
        self._error = max(self._relative(self._slope), self._consensus)
        if self._error <= self._tol:  # So far each agent's gradient was taken at its own point.
            gradient = problem.pooled(problem.gradients, centre)
            self._error = self._relative(problem.slope(centre, gradient))
        return "converged" if self._error <= self._tol else None

    def plan(self, step: int) -> None:
        """Look again at the next record, or halfway to where this rate would reach `tol`."""
        (before, earlier), error = self._checked, self._error
        schedule = next_record if self._tol else next_history
        self.next_check, self._checked = schedule(step), (step, error)
        if self._tol < error < earlier < math.inf:
            left = (step - before) * math.log(self._tol / error) / math.log(error / earlier)
            self.next_check = min(self.next_check, step + max(int(left / 2), 1))

    def checks_at(self, step: int) -> bool:
        """Whether a look at this step, which is the present one, was planned."""
        return step in (self._checked[0], self.next_check)

    def metrics(self) -> Metrics:
        """What the last look saw, with the loss."""
        return {
            "loss": self._problem.loss(self.position.centre),
            "gradient_norm": _length(self._slope) / (self._first_norm or 1),
            "consensus_error": self._consensus,
            "tracking_error": self._tracking,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"checked": list(self._checked), "next_check": self.next_check, "tol": self._tol}

    def load_state_dict(self, state: dict[str, Any], step: int) -> None:
        """A plan that was made for another `tol` is dropped, and a check falls due at `step`."""
        if state["tol"] == self._tol:
            self._checked, self.next_check = tuple(state["checked"]), state["next_check"]
        else:
            self.start_at(step)

    def start_at(self, step: int) -> None:
        self._checked, self.next_check = (step, math.inf), step

    def _relative(self, gradient: Tensor) -> float:
        return 0.0 if self._first_norm <= self._noise else _length(gradient) / self._first_norm


def _length(vector: Tensor) -> float:
    return vector.dot(vector).item() ** 0.5


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
