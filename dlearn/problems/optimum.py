"""The pooled optimum, by Newton's method on gradients and Hessian-vector products alone."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from scipy.sparse import linalg
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def minimise(
    loss: Callable[[Tensor], float],
    gradient: Operator,
    hessian: Callable[[Tensor], Operator],
    start: Tensor,
    strongly_convex: bool,
) -> Tensor | None:
    """The minimiser to full precision, or None if it is not one well-defined point."""
    size = len(start)
    latest: dict[bytes, linalg.LinearOperator] = {}

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array.ravel()).to(start)

    def slope(w: np.ndarray) -> np.ndarray:
        return gradient(tensor(w)).cpu().numpy()

    def curvature(w: np.ndarray) -> linalg.LinearOperator:
        if w.tobytes() not in latest:
            multiply = hessian(tensor(w))
            latest.clear()
            latest[w.tobytes()] = linalg.LinearOperator(
                (size, size), lambda v: multiply(tensor(v)).cpu().numpy(), dtype=np.float64
            )
        return latest[w.tobytes()]

    def invert(w: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return linalg.cg(curvature(w), vector, rtol=1e-6, maxiter=min(50 * size, 5000))[0]

    with np.errstate(all="ignore"):
        w = np.zeros(size)
        if scale := np.linalg.norm(slope(w)):
            options = {"gtol": 1e-6 * scale, "max_trust_radius": 1e100, "maxiter": 500}
            w = optimize.minimize(
                lambda w: loss(tensor(w)),
                w,
                method="trust-ncg",
                jac=slope,
                hessp=lambda w, v: curvature(w) @ v,
                options=options,
            ).x
        # Near the end the loss is too flat to compare, so plain Newton steps finish the work.
        change = np.inf
        for _ in range(20):
            step = invert(w, slope(w))
            if not np.linalg.norm(step) < change:
                break
            w, change = w - step, float(np.linalg.norm(step))
            if change <= 1e-11 * np.linalg.norm(w):
                break
        if not change <= 1e-8 * np.linalg.norm(w) + 1e-14:
            return None
        if not strongly_convex:
            # A singular Hessian cannot give a random vector back.
            probe = np.random.default_rng(0).standard_normal(size)
            exact = linalg.cg(curvature(w), curvature(w) @ probe, rtol=1e-14, maxiter=50 * size)[0]
            if not np.linalg.norm(exact - probe) <= 1e-4 * np.linalg.norm(probe):
                return None
    return tensor(w)
