"""The curvature that the agents meet where they stand, from Hessian-vector products."""

import math

import numpy as np
import torch
from torch import Tensor

from dlearn.problems.objective import Objective, Operator
from dlearn.stepsize.model import Curvature, snap

LOCAL_PRODUCTS = 5
POOLED_PRODUCTS = 8
# An eigenvalue below this share of the largest is mostly rounding, and counts as zero.
FLAT = 1e-10


class CurvatureMeter:
    """Measures a problem's curvature, and counts the products that this takes."""

    def __init__(self, problem: Objective, bounds: Tensor, g: Tensor) -> None:
        self._problem = problem
        self._bounds = snap(problem.placement.everyone(bounds).numpy())
        self._first_norm = problem.placement.mean(g).norm().item()
        first_size = problem.placement.norms(g)[0] / math.sqrt(problem.n)
        self._rounding = math.sqrt(torch.finfo(g.dtype).eps) * first_size
        self.quadratic = problem.quadratic
        self.products = 0

    def is_spent(self, g: Tensor) -> bool:
        """Whether the mean of these gradients is so small that rounding blurs its direction."""
        return self._problem.placement.mean(g).norm().item() <= self._rounding

    def measure(self, x: Tensor, g: Tensor) -> Curvature:
        """At the agents' points x, where their gradients are g."""
        problem = self._problem
        products, gradient = problem.hessians(x), problem.placement.mean(g)

        def hessians(rows: Tensor) -> Tensor:
            self.products += 1
            return products(rows)

        def pooled(row: Tensor) -> Tensor:
            return problem.pooled(hessians, row[0])[None]

        probe = torch.from_numpy(np.random.default_rng(0).standard_normal((1, x.shape[1]))).to(x)
        lowest, highest = map(float, extremes(pooled, probe, POOLED_PRODUCTS))
        left = 1.0
        norm = gradient.norm().item()
        if norm > self._rounding:
            # Any steep direction can blow up, but a flat one is slow only if the error lies in it.
            lowest, steepest = map(float, extremes(pooled, gradient[None], POOLED_PRODUCTS))
            highest, left = max(highest, steepest), norm / max(self._first_norm, norm)
        local = self._bounds
        if not self.quadratic:
            # Far from the optimum this Hessian says little of the next (Huber's can be zero), so
            # the global bounds fade only as fast as the gradient does.
            floor = left * self._bounds
            if left < 1:
                own = extremes(hessians, problem.everywhere(probe[0]), LOCAL_PRODUCTS)[1]
                local = np.maximum(problem.placement.everyone(own).numpy(), floor)
            highest = max(highest, floor.mean())
        lowest = lowest if lowest > FLAT * highest else 0.0
        return Curvature(snap(local), float(snap(lowest)), float(snap(highest)))


def extremes(multiply: Operator, start: Tensor, products: int) -> tuple[Tensor, Tensor]:
    """The smallest and largest eigenvalue that Lanczos's method finds from each row of `start`.

    Unlike SciPy's, it runs on every row's own matrix at once, and for a fixed number of products.
    """
    size = min(products, start.shape[1])
    basis = start.new_zeros(len(start), size, start.shape[1])
    projected = start.new_zeros(len(start), size, size, dtype=torch.float64)
    vector, rounding = _unit(start), torch.finfo(start.dtype).eps ** 0.5
    for k in range(size):
        basis[:, k] = vector
        known, image = basis[:, : k + 1], multiply(vector)[:, None]
        rest = image
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = rest @ known.mT
            projected[:, k, : k + 1] += overlaps[:, 0]
            rest = rest - overlaps @ known
        vector = _unit(rest[:, 0]) * (rest.norm(dim=2) > rounding * image.norm(dim=2))
    values, vectors = torch.linalg.eigh(projected)
    in_play = vectors[:, 0].square() > rounding  # the others hold next to none of `start`
    return values.where(in_play, torch.inf).amin(1), values[:, -1]


def _unit(rows: Tensor) -> Tensor:
    norms = rows.norm(dim=1, keepdim=True)
    return rows / norms.where(norms > 0, 1)
