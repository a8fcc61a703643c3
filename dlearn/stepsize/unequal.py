"""A step per agent, for algorithms that adapt and then combine."""

import numpy as np

from dlearn.stepsize.model import snap
from dlearn.stepsize.modes import EqualSteps, Polynomial, around
from dlearn.topology.network import Network
from dlearn.topology.spectrum import DENSE_LIMIT


class UnequalSteps(EqualSteps):
    """Shares ATC-DIGing's step out among agents whose curvatures differ."""

    resonates = False

    def __init__(self, network: Network, polynomial: Polynomial) -> None:
        super().__init__(network, polynomial)
        self._feedback = None
        if network.constant and network.symmetric and network.n <= DENSE_LIMIT:
            weights = network.matrix(0).numpy()
            self._feedback = np.linalg.solve(np.eye(network.n) + weights, 2 * weights)

    def shares(self, local: np.ndarray) -> np.ndarray:
        """A tracker carries the neighbours' gradients too, and a little of everyone's.

        Steps of 1/local overlook that, and can diverge.
        """
        shares = 1 / (local + 2 * around(self.network, local) + local.mean())
        return shares / shares.mean()

    def critical_step(self, shares: np.ndarray, local: np.ndarray, pooled: float) -> float:
        """The error flips its sign when B·D·B·H has the eigenvalue 2, where B = 2W(I + W)⁻¹."""
        if self._feedback is None:
            return super().critical_step(shares, local, pooled)
        return 2 / max(loop_gain(self._feedback, shares, local, pooled), pooled)


def loop_gain(
    feedback: np.ndarray,
    shares: np.ndarray,
    local: np.ndarray,
    pooled: float,
    keeps_mean: bool = True,
) -> float:
    """A bound on the largest eigenvalue of B·S·B·H, where B is `feedback`.

    S is the diagonal of `shares`. Of the Hessians H only the largest eigenvalues are known: each
    agent's `local` one, and the `pooled` one of their mean.
    """
    loop, roots = (feedback * shares) @ feedback, np.sqrt(local)
    # Agents that are steep in different directions excite each other less. The mean Hessian
    # shows how far that is so; neighbours may be more alike, so only half of it is believed.
    alike = np.full_like(loop, (1 + min(pooled / local.mean(), 1)) / 2)
    np.fill_diagonal(alike, 1)
    stiffness = np.outer(roots, roots) * alike
    # Some part of the loop only takes the agents' mean, for which `pooled` is exact.
    bounds = [
        np.linalg.eigvalsh((loop - part / len(local)) * stiffness)[-1] + part * pooled
        for part in (0, 0.25, 0.5, 0.75, 1)
        if keeps_mean or part == 0
    ]
    return float(snap(min(bounds)))
