"""Keeps a rising schedule from throwing the agents far away, under EXTRA and its kin.

They divide the agents' disagreement by the step, and later multiply the result by the step again.
What was gathered at a tiny step must therefore shrink as the step grows. All agents shrink it
alike, so its sum stays zero.
"""

from collections.abc import Sequence

import torch

from dlearn.engine.engine import Engine
from dlearn.optim.layout import Layout

MAX_GROWTH = 4
# Agents that start together disagree only in proportion to the step, which bears far more.
TOGETHER = 256
SUDDEN_FALL = 16


def follow_schedule(engine: Engine, layout: Layout, lrs: Sequence[float], apart: bool) -> None:
    """`lrs` has each group's largest step, and `apart` says whether the agents started so."""
    memory = engine.state["progress"].setdefault("schedule", {})
    factors = []
    for group, lr in enumerate(lrs):
        last, gathered_at = memory.get(str(group), (0.0, 0.0))
        if not last:
            gathered_at = lr if apart else TOGETHER * lr
        elif lr < last / SUDDEN_FALL:
            gathered_at = min(gathered_at, lr)
        factors.append(min(MAX_GROWTH * gathered_at / lr, 1) if lr else 1)
        if lr:
            memory[str(group)] = [lr, max(gathered_at, lr / MAX_GROWTH)]
    state, conserved = engine.state["algorithm"], engine.algorithm.conserved
    if min(factors) < 1 and conserved and state:
        state[conserved[0]].mul_(layout.per_column(torch.tensor(factors)[:, None].split(1)))
