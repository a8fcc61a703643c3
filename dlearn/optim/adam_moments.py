"""The moments inside each agent's Adam, read and changed as matrices with a row per agent."""

import torch
from torch import Tensor

from dlearn.optim.agents import Group
from dlearn.optim.inner_optimizers import InnerOptimizers


class AdamMoments:
    """A parameter that its Adam has not stepped yet has moments of zero, which stay so."""

    def __init__(self, optimizers: InnerOptimizers) -> None:
        self._optimizers = optimizers

    def first(self, x: Tensor) -> Tensor:
        """The moving mean of the gradients as they were given, before Adam's own changes."""
        m = torch.zeros_like(x)
        for row, columns, group, state in self._optimizers.states():
            own = m[row, columns].copy_(state["exp_avg"].flatten())
            if group["weight_decay"] and not group["decoupled_weight_decay"]:
                gathered = 1 - _beta(group, 0) ** float(state["step"])
                own.sub_(x[row, columns], alpha=group["weight_decay"] * gathered)
            if group["maximize"]:
                own.neg_()
        return m

    def second(self, x: Tensor) -> Tensor:
        """Corrected for its start at zero, since agents differ in their numbers of steps."""
        v = torch.zeros_like(x)
        for row, columns, group, state in self._optimizers.states():
            gathered = 1 - _beta(group, 1) ** float(state["step"])
            torch.div(state["exp_avg_sq"].flatten(), gathered, out=v[row, columns])
        return v

    def retention(self, x: Tensor, taken: list[int]) -> Tensor:
        """The share of the first moment that is left after each agent's `taken` steps."""
        share = torch.ones_like(x)
        for row, columns, group, _ in self._optimizers.states():
            share[row, columns] = _beta(group, 0) ** taken[row]
        return share

    def add(self, first: Tensor | None, second: Tensor, taken: list[int], floor: float) -> None:
        """Add changes that were due `taken` steps ago, and have faded since.

        The second moment keeps `floor` of its size: negative weights, or few bits, could take it
        below zero.
        """
        for row, columns, group, state in self._optimizers.states():
            m, v = state["exp_avg"], state["exp_avg_sq"]
            if first is not None:
                left = _beta(group, 0) ** taken[row] * (-1 if group["maximize"] else 1)
                m.add_(first[row, columns].view_as(m), alpha=left)
            left = _beta(group, 1) ** taken[row] - _beta(group, 1) ** float(state["step"])
            changed = v.add(second[row, columns].view_as(v), alpha=left)
            torch.maximum(changed, v * floor, out=v)


def _beta(group: Group, index: int) -> float:
    return float(group["betas"][index])
