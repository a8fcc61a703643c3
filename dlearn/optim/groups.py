"""Parameter groups that span agents: from each agent's own, and on to the engine's settings.

A group's "lr" is the largest step, and "lr_ratios" holds each agent's share of it, so any scheduler
that sets "lr" keeps the ratios.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dlearn.engine.engine import Settings
from dlearn.errors import InputError, check_number
from dlearn.optim import agents, likeness, shards
from dlearn.optim.agents import NAMES, Agents, Group
from dlearn.optim.layout import Layout, Slot
from dlearn.stepsize.given import read_steps
from dlearn.tensors import local_part
from dlearn.transport.placement import Placement

SHARED_OPTIONS = ("momentum", "weight_decay")
OWN_KEYS = ("params", "lr", "lr_ratios")
SHARD = "their shard of the model (process_group= must link the like ranks of all sites)"


class GroupReader:
    """Joins the agents' groups into one, and lists the parameters that it has seen as `slots`.

    A `plain` optimizer has no `optimizer_class`, and so only the `SHARED_OPTIONS`.
    """

    def __init__(
        self, placement: Placement, given: Agents, default_steps: Tensor, plain: bool
    ) -> None:
        self.placement, self.stacked, self.modules = placement, given.stacked, given.modules
        self.plain, self._default_steps = plain, default_steps
        self.slots: list[Slot] = []

    def read(self, given: Any, defaults: dict[str, Any], index: int) -> tuple[Group, list[Slot]]:
        """The group number `index`, and its slots. Every rank must call it."""
        transport = self.placement.transport
        with transport.together():
            groups = self._per_agent(given, defaults)
            steps = self._own_steps(groups)
        shared = {name: groups[0][name] for name in defaults if name != "lr"}
        if self.plain:
            shared = {name: float(value) for name, value in shared.items()}
        tensors = [group["params"] for group in groups]
        slots = [
            Slot(index, column, tuple(local_part(column[0]).shape[self.stacked :]))
            for column in zip(*tensors, strict=True)
        ]
        transport.agree(
            {
                SHARD: sorted({str(shards.place_in_mesh(slot.tensors[0])) for slot in slots}),
                "the model's shapes": [list(slot.shape) for slot in slots],
                "the model's dtypes": [str(slot.tensors[0].dtype) for slot in slots],
                "which parameters train": [slot.tensors[0].requires_grad for slot in slots],
                **{name: value for name, value in shared.items() if is_plain(value)},
            }
        )
        likeness.check_order([group.pop(NAMES) for group in groups], self.placement)
        joined = {**groups[0], **shared, "params": [p for own in tensors for p in own]}
        all_steps = [step for own in transport.gather(steps) for step in own]
        set_steps(joined, torch.tensor(all_steps, dtype=torch.float64))
        return joined, slots

    def _per_agent(self, given: Any, defaults: dict[str, Any]) -> list[Group]:
        """One checked group per agent, or a single one for a stack."""
        held = self.placement.held
        groups = agents.split_group(given, 1 if self.stacked else len(held))
        groups = [{**defaults, "lr": self._default_steps, **group} for group in groups]
        if self.plain:
            _check_plain(groups)
        agents.check_alike(groups, sorted(defaults.keys() - {"lr"}), held.start)
        old_and_new = [
            [*(slot.tensors[agent] for slot in self.slots), *group["params"]]
            for agent, group in enumerate(groups)
        ]
        agents.check_unshared(old_and_new, held.start)
        if self.stacked and any(p.shape[:1] != (len(held),) for p in groups[0]["params"]):
            raise InputError(f"stacked parameters need a first axis of {len(held)} agents")
        return groups

    def _own_steps(self, groups: list[Group]) -> list[float]:
        """Each agent takes its step from its own group, on its own rank."""
        placement = self.placement
        if self.stacked:
            return placement.own(read_steps(groups[0]["lr"], placement.n)).tolist()
        own, given, steps = [], self._default_steps, self._default_steps
        for agent, group in zip(placement.held, groups, strict=True):
            if group["lr"] is not given:  # Agents often share one list, which is read once.
                given, steps = group["lr"], read_steps(group["lr"], placement.n)
            own.append(steps[agent].item())
        return own


def _check_plain(groups: Sequence[Group]) -> None:
    for option in SHARED_OPTIONS:
        check_number(option, float(groups[0][option]))
    for option in ("nesterov", "maximize", "dampening"):
        if any(group.get(option) for group in groups):
            raise InputError(f"SGD's option {option} needs optimizer_class=torch.optim.SGD")


def is_plain(value: Any) -> bool:
    """Whether it can travel as JSON."""
    if isinstance(value, tuple | list):
        return all(map(is_plain, value))
    return isinstance(value, bool | int | float | str | None)


def set_steps(group: Group, steps: Tensor) -> None:
    largest = group["lr"] = steps.max().item()
    group["lr_ratios"] = steps / largest if largest else torch.ones_like(steps)


def steps_of(group: Group) -> Tensor:
    """Every agent's step."""
    lr, ratios = group["lr"], group["lr_ratios"].cpu()  # A load may have moved the ratios.
    return check_number("lr", lr.item() if isinstance(lr, Tensor) else lr) * ratios


def settings_of(groups: Sequence[Group], layout: Layout, reader: GroupReader) -> Settings:
    """The groups' options, spread over the rows and columns of the matrix."""

    def spread(option: str) -> Tensor | None:
        values = [float(group[option]) for group in groups if reader.plain]
        if not any(values):
            return None
        return layout.per_column(torch.tensor(values, dtype=torch.float64)[:, None].split(1))

    steps = [steps_of(group) for group in groups]
    return Settings(
        lr=layout.per_column([reader.placement.own(each)[:, None] for each in steps]),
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
