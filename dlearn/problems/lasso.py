"""The pooled optimum under an l1 penalty: find which weights are zero, then solve for the rest."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from dlearn.problems.optimum import Operator, minimise

MAX_CORRECTIONS = 10


def minimise_with_l1(
    loss: Callable[[Tensor], float],
    gradient: Operator,
    hessian: Callable[[Tensor], Operator],
    weights: Tensor,
    strongly_convex: bool,
) -> Tensor | None:
    """Of loss(w) + Σ weights·|w|, where `loss` is smooth. None if it is not one point."""
    signs, free = _rough_solution(loss, gradient, weights).sign(), weights == 0

    def with_signs_fixed(support: Tensor, tilt: Tensor) -> Tensor | None:
        def embed(part: Tensor) -> Tensor:
            return torch.zeros_like(weights).masked_scatter_(support, part)

        def restricted_hessian(part: Tensor) -> Operator:
            multiply = hessian(embed(part))
            return lambda v: multiply(embed(v))[support]

        if not support.any():
            return torch.zeros_like(weights)
        found = minimise(
            lambda part: loss(embed(part)) + tilt.dot(part).item(),
            lambda part: gradient(embed(part))[support] + tilt,
            restricted_hessian,
            tilt,
            strongly_convex,
        )
        return None if found is None else embed(found)

    for _ in range(MAX_CORRECTIONS):
        support = free | (signs != 0)
        w = with_signs_fixed(support, (weights * signs)[support])
        if w is None:
            return None
        slope = gradient(w)
        flipped = ~free & (w * signs < 0)
        pushed = ~support & (slope.abs() > weights * (1 + 1e-9))
        if not (flipped.any() or pushed.any()):
            return w
        signs[flipped], signs[pushed] = 0, -slope[pushed].sign()
    return None


def _rough_solution(loss: Callable[[Tensor], float], gradient: Operator, weights: Tensor) -> Tensor:
    """With w = p − n and p, n ≥ 0 the penalty is linear, which suits L-BFGS-B."""
    size, costs = len(weights), np.tile(weights.cpu().numpy(), 2)

    def joined(parts: np.ndarray) -> Tensor:
        return torch.from_numpy(parts[:size] - parts[size:]).to(weights)

    def value_and_slope(parts: np.ndarray) -> tuple[float, np.ndarray]:
        slope = gradient(joined(parts)).cpu().numpy()
        return loss(joined(parts)) + costs @ parts, np.concatenate([slope, -slope]) + costs

    found = optimize.minimize(
        value_and_slope,
        np.zeros(2 * size),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(0, np.inf),
        options={"ftol": 1e-14, "gtol": 0, "maxiter": 2000},
    )
    return joined(found.x)
