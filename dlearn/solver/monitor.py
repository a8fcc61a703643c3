"""Measures a convex run, and decides when it has converged or diverged."""

import math
from typing import Any

import torch
from torch import Tensor

from dlearn.mixing.consensus import squared_norm
from dlearn.problems.base import Problem

Metrics = dict[str, float | None]

# Local gradients this many times their first size do not come back.
DIVERGED = 1e8


def next_record(step: int) -> int:
    """The next step to record: each at first, then every 64th, then about 128 per doubling."""
    interval = min(_power_of_two(step // 4), max(_power_of_two(step // 128), 64))
    return (step // interval + 1) * interval


class Monitor:
    """Gradients are measured relative to those at the start, and disagreement relative to x."""

    def __init__(self, problem: Problem, g: Tensor, tol: float, optimum: Tensor | None) -> None:
        self._problem, self._tol, self._optimum = problem, tol, optimum
        self._first_size = math.sqrt(problem._ranks.sum(squared_norm(g)).item() / problem.n)
        self._first_norm = self._mean(g).norm().item()
        # Agents whose gradients cancel to rounding are at the optimum, however small `tol` is.
        self._noise = 8 * torch.finfo(g.dtype).eps * self._first_size
        self._checked = (0, math.inf)
        self._error = math.inf
        self.next_check = 0

    def look(self, x: Tensor, g: Tensor) -> str | None:
        """Measure the run, and return "converged" or "diverged" if it is over."""
        problem = self._problem
        self._centre, self._mean_gradient = self._mean(torch.stack([x.sum(0), g.sum(0)])[None])
        norms = torch.stack([squared_norm(x - self._centre), squared_norm(x), squared_norm(g)])
        self._spread, size, gradient_size = problem._ranks.sum(norms).sqrt().tolist()
        self._consensus = self._spread / size if size else 0.0
        limit = DIVERGED * self._first_size * math.sqrt(problem.n)
        if not (gradient_size <= limit and math.isfinite(size)):
            return "diverged"
        if self._tol == 0:
            return None
        self._error = max(self._relative(self._mean_gradient), self._consensus)
        if self._error <= self._tol:  # So far each agent's gradient was taken at its own point.
            self._error = self._relative(problem._pooled(problem.gradients, self._centre))
        return "converged" if self._error <= self._tol else None

    def plan(self, step: int) -> None:
        """Look again at the next record, or halfway to where this rate would reach `tol`."""
        (before, earlier), error = self._checked, self._error
        self.next_check, self._checked = next_record(step), (step, error)
        if self._tol < error < earlier < math.inf:
            left = (step - before) * math.log(self._tol / error) / math.log(error / earlier)
            self.next_check = min(self.next_check, step + max(int(left / 2), 1))

    def checks_at(self, step: int) -> bool:
        """Whether a look at this step, which is the present one, was planned."""
        return step in (self._checked[0], self.next_check)

    def metrics(self, tracker: Tensor | None) -> Metrics:
        """What the last look saw, with the loss, the residual and the tracking error."""
        problem, residual, tracking = self._problem, None, None
        if self._optimum is not None:
            # ‖x − x*‖² splits into the agents' spread and their mean's distance.
            offset, start = (
                (self._centre - self._optimum).norm().item(),
                self._optimum.norm().item(),
            )
            distance = math.hypot(self._spread / math.sqrt(problem.n), offset)
            residual = distance / start if start else distance
        if tracker is not None:
            # The trackers are a step behind g, and their mean is that step's mean gradient.
            spread = problem._ranks.sum(squared_norm(tracker - self._mean(tracker))).item()
            tracking = math.sqrt(spread / problem.n) / (self._first_size or 1)
        return {
            "residual": residual,
            "loss": problem.loss(self._centre),
            "gradient_norm": self._mean_gradient.norm().item() / (self._first_norm or 1),
            "consensus_error": self._consensus,
            "tracking_error": tracking,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"checked": list(self._checked), "next_check": self.next_check, "tol": self._tol}

    def load_state_dict(self, state: dict[str, Any], step: int) -> None:
        """A plan that was made for another `tol` is dropped, and a check falls due at `step`."""
        if state["tol"] == self._tol:
            self._checked, self.next_check = tuple(state["checked"]), state["next_check"]
        else:
            self._checked, self.next_check = (step, math.inf), step

    def _mean(self, rows: Tensor) -> Tensor:
        return self._problem._ranks.sum(rows.sum(0)) / self._problem.n

    def _relative(self, gradient: Tensor) -> float:
        norm = gradient.norm().item()
        return 0.0 if self._first_norm <= self._noise else norm / self._first_norm


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
