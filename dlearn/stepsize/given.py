"""Steps that the user gives, and the factors of `lr_spread`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError, check_count, check_number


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


class Spread:
    """Multiplies each step by U(1 − width, 1 + width), alike on every rank and after a resume."""

    def __init__(self, width: float, redraw: bool, seed: int) -> None:
        self.width, self.redraw = check_number("lr_spread", width, below=1), redraw
        self._seed = check_count("seed", seed, 0)
        if redraw and not self.width:
            raise InputError("lr_redraw has nothing to draw: set lr_spread too, such as 0.5")

    def apply(self, steps: Tensor, step: int) -> Tensor:
        if not self.width:
            return steps
        generator = np.random.default_rng([self._seed, 0x57E9, step if self.redraw else 0])
        factors = generator.uniform(1 - self.width, 1 + self.width, len(steps))
        return steps * torch.from_numpy(factors)
