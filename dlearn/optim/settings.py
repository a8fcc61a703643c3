"""Step sizes, momentum and weight decay: from parameter groups to tensors that broadcast.

A group spans all agents. Its "lr" is the largest step, and "lr_ratios" holds each agent's share
of it, so any scheduler that sets "lr" keeps the ratios.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dlearn.errors import InputError, check_number
from dlearn.optim.agents import Group
from dlearn.optim.layout import Layout


def read_steps(lr: Any, n: int) -> Tensor:
    """n valid step sizes, from one number or n of them."""
    try:
        steps = torch.as_tensor(lr, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        hint = "; 'auto' and 'theorem' are for dlearn.solve" if lr in ("auto", "theorem") else ""
        raise InputError(f"lr must be a number or one per agent, got {lr!r}{hint}") from None
    if steps.ndim > 0 and steps.shape != (n,):
        raise InputError(
            f"lr must be one number or one per agent: got {steps.numel()} step sizes for {n} agents"
        )
    valid = (steps >= 0) & (steps < torch.inf)
    if not valid.all():
        agent = int(valid.int().argmin())
        whose = f" for agent {agent}" if steps.ndim else ""
        raise InputError(
            f"lr must be finite and not negative, got {steps.flatten()[agent].item()}{whose}"
        )
    return steps.expand(n).clone()


def set_steps(group: Group, steps: Tensor) -> None:
    largest = group["lr"] = steps.max().item()
    group["lr_ratios"] = steps / largest if largest else torch.ones_like(steps)


def steps_of(group: Group) -> Tensor:
    """Every agent's step."""
    lr = group["lr"]
    return check_number("lr", lr.item() if isinstance(lr, Tensor) else lr) * group["lr_ratios"]


class Settings:
    """The groups' options at one moment, spread over the rows and columns of the matrix."""

    def __init__(self, groups: Sequence[Group], layout: Layout, held: range) -> None:
        def spread(option: str) -> Tensor | None:
            values = [float(group[option]) for group in groups]
            if not any(values):
                return None
            return layout.per_column(torch.tensor(values, dtype=torch.float64)[:, None].split(1))

        self.steps = [steps_of(group) for group in groups]
        self.lr = layout.per_column([steps[held.start : held.stop, None] for steps in self.steps])
        self.momentum, self.weight_decay = spread("momentum"), spread("weight_decay")
        self._layout = layout
        self._source = _options(groups)

    @cached_property
    def inverse_max_lr(self) -> Tensor:
        """1 / the largest step of any agent, and 0 where a schedule has brought that to 0."""
        largest = self._layout.per_column([steps.max().view(1, 1) for steps in self.steps])
        return largest.reciprocal().nan_to_num_(posinf=0)

    def is_current(self, groups: Sequence[Group]) -> bool:
        # Schedulers replace floats but edit tensors in place, so only floats can be trusted.
        for group, (lr, ratios, momentum, decay) in zip(groups, self._source, strict=True):
            if not (
                group["lr"] is lr
                and isinstance(lr, float)
                and group["lr_ratios"] is ratios
                and group["momentum"] == momentum
                and group["weight_decay"] == decay
            ):
                return False
        return True


def _options(groups: Sequence[Group]) -> list[tuple[Any, ...]]:
    return [(g["lr"], g["lr_ratios"], g["momentum"], g["weight_decay"]) for g in groups]
