"""Parameter groups that span agents: from each agent's own, and on to the engine's settings.

A group's "lr" is the largest step, and "lr_ratios" holds each agent's share of it, so any scheduler
that sets "lr" keeps the ratios.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dlearn.errors import InputError, check_number
from dlearn.optim import agents
from dlearn.optim.agents import Group
from dlearn.optim.engine import Settings
from dlearn.optim.layout import Layout, Slot
from dlearn.ranks.placement import Placement
from dlearn.stepsize.given import read_steps

SHARED_OPTIONS = ("momentum", "weight_decay")


class GroupReader:
    """Joins the agents' groups into one, and lists the parameters that it has seen as `slots`."""

    def __init__(self, placement: Placement, stacked: bool, default_steps: Tensor) -> None:
        self._placement, self._stacked, self._default_steps = placement, stacked, default_steps
        self.slots: list[Slot] = []

    def read(self, given: Any, defaults: dict[str, Any], index: int) -> tuple[Group, list[Slot]]:
        """The group number `index`, and its slots. Every rank must call it."""
        ranks = self._placement.ranks
        with ranks.together():
            groups = self._per_agent(given, defaults)
            steps = self._own_steps(groups)
        shared = {name: float(groups[0][name]) for name in SHARED_OPTIONS}
        tensors = [group["params"] for group in groups]
        slots = [
            Slot(index, column, tuple(column[0].shape[self._stacked :]))
            for column in zip(*tensors, strict=True)
        ]
        ranks.agree(
            {
                "the model's shapes": [list(slot.shape) for slot in slots],
                "the model's dtypes": [str(slot.tensors[0].dtype) for slot in slots],
                "which parameters train": [slot.tensors[0].requires_grad for slot in slots],
                **shared,
            }
        )
        joined = {**groups[0], **shared, "params": [p for own in tensors for p in own]}
        all_steps = [step for own in ranks.gather(steps) for step in own]
        set_steps(joined, torch.tensor(all_steps, dtype=torch.float64))
        return joined, slots

    def _per_agent(self, given: Any, defaults: dict[str, Any]) -> list[Group]:
        """One checked group per agent, or a single one for a stack."""
        held = self._placement.held
        groups = agents.split_group(given, 1 if self._stacked else len(held))
        groups = [{**defaults, "lr": self._default_steps, **group} for group in groups]
        for option in SHARED_OPTIONS:
            check_number(option, float(groups[0][option]))
        agents.check_alike(groups, held.start)
        old_and_new = [
            [*(slot.tensors[agent] for slot in self.slots), *group["params"]]
            for agent, group in enumerate(groups)
        ]
        agents.check_unshared(old_and_new, held.start)
        if self._stacked and any(p.shape[:1] != (len(held),) for p in groups[0]["params"]):
            raise InputError(f"stacked parameters need a first axis of {len(held)} agents")
        return groups

    def _own_steps(self, groups: list[Group]) -> list[float]:
        """Each agent takes its step from its own group, on its own rank."""
        placement = self._placement
        if self._stacked:
            return placement.own(read_steps(groups[0]["lr"], placement.n)).tolist()
        own, given, steps = [], self._default_steps, self._default_steps
        for agent, group in zip(placement.held, groups, strict=True):
            if group["lr"] is not given:  # Agents often share one list, which is read once.
                given, steps = group["lr"], read_steps(group["lr"], placement.n)
            own.append(steps[agent].item())
        return own


def set_steps(group: Group, steps: Tensor) -> None:
    largest = group["lr"] = steps.max().item()
    group["lr_ratios"] = steps / largest if largest else torch.ones_like(steps)


def steps_of(group: Group) -> Tensor:
    """Every agent's step."""
    lr = group["lr"]
    return check_number("lr", lr.item() if isinstance(lr, Tensor) else lr) * group["lr_ratios"]


def settings_of(groups: Sequence[Group], layout: Layout, placement: Placement) -> Settings:
    """The groups' options, spread over the rows and columns of the matrix."""

    def spread(option: str) -> Tensor | None:
        values = [float(group[option]) for group in groups]
        if not any(values):
            return None
        return layout.per_column(torch.tensor(values, dtype=torch.float64)[:, None].split(1))

    steps = [steps_of(group) for group in groups]
    return Settings(
        lr=layout.per_column([placement.own(each)[:, None] for each in steps]),
        max_lr=layout.per_column([each.max().view(1, 1) for each in steps]),
        momentum=spread("momentum"),
        weight_decay=spread("weight_decay"),
    )


class Options:
    """The groups' options at one moment, to tell whether settings made from them still hold."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._seen = [dict(group) for group in groups]

    def match(self, groups: Sequence[Group]) -> bool:
        # Schedulers replace floats but edit tensors in place, so only floats can be trusted.
        return all(
            isinstance(group["lr"], float)
            and group["lr"] is seen["lr"]
            and group["lr_ratios"] is seen["lr_ratios"]
            and all(group.get(name) == seen.get(name) for name in SHARED_OPTIONS)
            for group, seen in zip(groups, self._seen, strict=True)
        )
