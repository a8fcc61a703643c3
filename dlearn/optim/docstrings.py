"""Gives each public optimizer its rule's equations, its arguments and an example, for `help()`."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from dlearn.optim.optimizer import DecentralizedOptimizer

Optimizer = TypeVar("Optimizer", bound=type[DecentralizedOptimizer])

EXAMPLE = """\
Three agents, each drawn to a number of its own, look for the mean of the three:

>>> import torch
>>> from dlearn import {name}, Topology
>>> x = [torch.zeros((), requires_grad=True) for _ in range(3)]
>>> optimizer = {name}([[own] for own in x], {arguments})
>>> for _ in range(300):
...     optimizer.zero_grad()
...     sum((own - target) ** 2 for own, target in zip(x, [1, 2, 6])).backward()
...     optimizer.step()
>>> [round(own.item(), 2) for own in x]
{limit}
"""


def documented(
    arguments: str, limit: Sequence[float] = (3.0, 3.0, 3.0)
) -> Callable[[Optimizer], Optimizer]:
    """`arguments` follow `params` in the example, in which the agents end at `limit`.

    The class's own docstring, if it has one, lists the arguments that it adds.
    """

    def describe(optimizer: Optimizer) -> Optimizer:
        common = inspect.getdoc(DecentralizedOptimizer) or ""  # There is none under python -OO.
        entries = re.findall(r"^    (\w+)(: .*(?:\n        .*)*)", common, re.MULTILINE)
        taken = [
            f"    {name}{text}"
            for name, text in entries
            if getattr(optimizer, f"accepts_{name}", True)
        ]
        added = [f"    {line}" for line in inspect.cleandoc(optimizer.__doc__ or "").splitlines()]
        example = EXAMPLE.format(name=optimizer.__name__, arguments=arguments, limit=list(limit))
        parts = [
            inspect.getdoc(optimizer.__bases__[0]) or "",
            "\n".join(["Args:", *taken, *added]),
            example,
        ]
        optimizer.__doc__ = "\n\n".join(parts)
        return optimizer

    return describe
