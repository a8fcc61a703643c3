"""What the paper proves about ATC-DIGing. Its conditions are sufficient, and far from tight.

Nedić, Olshevsky, Shi and Uribe, "Geometrically Convergent Distributed Optimization with
Uncoordinated Step-Sizes". With L = max L_i, and a bar for the mean over agents, κ̄ = L/μ̄ and
κ_D = max α / min α.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dlearn.errors import InputError, check_number

__all__ = ["Complexity", "Guarantee", "complexity", "guarantee"]


@dataclass(frozen=True)
class Guarantee:
    """The main theorem, applied to one problem, graph and set of steps.

    >>> verdict = guarantee(L=[1, 1], mu=[1, 1], delta=0, lr=0.6)
    >>> verdict.holds, verdict.reason
    (False, 'the largest step, 0.6, is too large: the theorem needs it below 0.5')
    """

    holds: bool
    max_step: float  # The largest step must be below this; 0 if no step is small enough.
    rate: float | None  # The error falls at least as fast as rate**k.
    reason: str
    kappa_bar: float
    kappa_D: float


class Complexity(NamedTuple):
    """Orders of the number of steps: constant factors are left out.

    >>> orders = complexity(L=[100, 100], mu=[1, 1], delta=0.1, epsilon=1e-8)
    >>> round(orders.diging / orders.atc_diging)
    17
    """

    diging: float
    atc_diging: float


def guarantee(L: Any, mu: Any, delta: float, lr: Any) -> Guarantee:
    """Evaluate the main theorem, for a static, undirected graph.

    With h = 2√3·κ̄·(1 − 1/κ_D) and c = 10·L·δ·√(n·κ̄), it requires

        max α < min{(1 − δ)(1 − δ − 2h) / c, 1 / (2L̄)}

    and then gives the rate max{√(h² + c·max α) + δ + h, √(1 − max α·μ̄/3)}. The paper's "σ" is
    read as δ, so the range is non-empty exactly when 1 − δ > 2h.

    Args:
        L, mu: each agent's largest and smallest curvature, as a problem's attributes give them.
        delta: the topology's.
        lr: one step size, or one per agent.

    >>> guarantee(L=[1, 1], mu=[1, 1], delta=0, lr=0.3).max_step
    0.5
    """
    L, mu, kappa_bar = _curvatures(L, mu)
    delta, steps = check_number("delta", delta), _per_agent("lr", lr, len(L))
    largest = float(steps.max())
    kappa_D = largest / float(steps.min()) if steps.min() else math.inf

    def fails(reason: str, max_step: float = 0.0) -> Guarantee:
        return Guarantee(False, max_step, None, reason, kappa_bar, kappa_D)

    if delta >= 1:
        return fails(f"delta = {delta:g} is not below 1: the graph does not mix")
    if kappa_bar == math.inf:
        return fails("no agent's objective is strongly convex: every mu is 0")
    if kappa_D == math.inf:
        return fails("a step size is 0")
    spread = 2 * math.sqrt(3) * kappa_bar * (1 - 1 / kappa_D)
    if 1 - delta <= 2 * spread:
        allowed = 1 / (1 - (1 - delta) / (4 * math.sqrt(3) * kappa_bar)) - 1
        return fails(
            f"the steps differ too much: kappa_D = {kappa_D:.4g}, and the theorem needs "
            f"kappa_D < 1 + {allowed:.2g}"
        )
    coupling = 10 * float(L.max()) * delta * math.sqrt(len(L) * kappa_bar)
    graph_limit = (1 - delta) * (1 - delta - 2 * spread) / coupling if coupling else math.inf
    max_step = min(graph_limit, 1 / (2 * float(L.mean())))
    if largest >= max_step:
        return fails(
            f"the largest step, {largest:.3g}, is too large: the theorem needs it below "
            f"{max_step:.3g}",
            max_step,
        )
    rate = max(
        math.sqrt(spread**2 + coupling * largest) + delta + spread,
        math.sqrt(1 - largest * float(mu.mean()) / 3),
    )
    return Guarantee(True, max_step, rate, "all conditions hold", kappa_bar, kappa_D)


def complexity(L: Any, mu: Any, delta: float, epsilon: float) -> Complexity:
    """The last appendix's estimates of the number of steps, for equal step sizes.

    DIGing:      √n·κ̄^1.5 / (1 − δ)² · ln(1/ε)
    ATC-DIGing:  max{(δ²·√n·κ̄^1.5 + 1) / (1 − δ)², κ̄} · ln(1/ε)

    Args:
        L, mu, delta: as for `guarantee`.
        epsilon: the accuracy to reach.

    >>> round(complexity(L=[100, 100], mu=[1, 1], delta=0, epsilon=1e-8).atc_diging)
    1842
    """
    L, _, kappa_bar = _curvatures(L, mu)
    delta = check_number("delta", delta, below=1)
    digits = -math.log(check_number("epsilon", epsilon, low=1e-300, below=1))
    if kappa_bar == math.inf:
        return Complexity(math.inf, math.inf)
    hardness, gap = math.sqrt(len(L)) * kappa_bar**1.5, (1 - delta) ** 2
    return Complexity(
        hardness / gap * digits, max((delta**2 * hardness + 1) / gap, kappa_bar) * digits
    )


def _curvatures(L: Any, mu: Any) -> tuple[np.ndarray, np.ndarray, float]:
    L = _per_agent("L", L, max(math.prod(np.shape(L)), 1))
    mu = _per_agent("mu", mu, len(L))
    if (mu > L * (1 + 1e-9)).any():
        raise InputError(f"mu exceeds L for agent {(mu - L).argmax()}")
    return L, mu, float(L.max() / mu.mean()) if mu.any() else math.inf


def _per_agent(name: str, values: Any, n: int) -> np.ndarray:
    array = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=np.float64)
    if array.shape not in ((), (n,)):
        raise InputError(f"{name} needs one value for each of {n} agents, got {array.size}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be finite and not negative, got {array.min()}")
    return np.broadcast_to(array, n)
