"""The curvature that the agents meet where they stand, from Hessian-vector products."""

import math

import numpy as np
import torch
from torch import Tensor

from dlearn.problems.lanczos import extremes, probe
from dlearn.problems.objective import Objective
from dlearn.stepsize.model import Curvature, snap

LOCAL_PRODUCTS = 5
POOLED_PRODUCTS = 8
# An eigenvalue below this share of the largest is mostly rounding, and counts as zero.
FLAT = 1e-10


class CurvatureMeter:
    """Measures a problem's curvature, and counts the products that this takes."""

    def __init__(self, problem: Objective, x: Tensor, g: Tensor) -> None:
        self._problem = problem
        self._bounds = snap(problem.placement.everyone(problem.L).numpy())
        self._first_norm = problem.pooled_slope(x, g).norm().item()
        first_size = problem.placement.norms(g)[0] / math.sqrt(problem.n)
        self._rounding = math.sqrt(torch.finfo(g.dtype).eps) * first_size
        self.products = 0

    def is_spent(self, x: Tensor, g: Tensor) -> bool:
        """Whether the mean of these gradients is so small that rounding blurs its direction."""
        return self._problem.pooled_slope(x, g).norm().item() <= self._rounding

    def measure(self, x: Tensor, g: Tensor, agile: bool = False) -> Curvature:
        """At the agents' points x, where their gradients are g.

        For an `agile` step model it saves the products that `lowest` needs to be of use.
        """
        problem = self._problem
        problem.check(x)
        products, gradient = problem.hessians(x), problem.pooled_slope(x, g)

        def hessians(rows: Tensor) -> Tensor:
            self.products += 1
            return products(rows)

        def pooled(row: Tensor) -> Tensor:
            return problem.pooled(hessians, row[0])[None]

        start = probe(x)
        lowest, highest = map(float, extremes(pooled, start, POOLED_PRODUCTS))
        left = 1.0
        norm = gradient.norm().item()
        if norm > self._rounding:
            left = norm / max(self._first_norm, norm)
        if norm > self._rounding and not agile:
            # Any steep direction can blow up, but a flat one is slow only if the error lies in it.
            lowest, steepest = map(float, extremes(pooled, gradient[None], POOLED_PRODUCTS))
            highest = max(highest, steepest)
        local = self._bounds
        if not problem.quadratic:
            # Far from the optimum this Hessian says little of the next (Huber's can be zero), so
            # the global bounds fade only as fast as the gradient does.
            floor = left * self._bounds
            if agile:  # Its runs are so short that this caution would be much of one.
                floor *= left
            if left < 1:
                own = extremes(hessians, problem.everywhere(start[0]), LOCAL_PRODUCTS)[1]
                local = np.maximum(problem.placement.everyone(own).numpy(), floor)
            highest = max(highest, floor.mean())
        lowest = lowest if lowest > FLAT * highest else 0.0
        return Curvature(snap(local), float(snap(lowest)), float(snap(highest)))
