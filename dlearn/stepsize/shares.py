"""How ATC-DIGing's step is shared out among agents whose curvatures differ."""

import numpy as np
import torch

from dlearn.mixing.mixer import Mixer
from dlearn.stepsize.curvature import snap
from dlearn.topology.network import Network
from dlearn.topology.spectrum import DENSE_LIMIT


def share_out(network: Network, local: np.ndarray) -> np.ndarray:
    """Each agent's step over the mean step.

    An agent's tracker carries its neighbours' gradients as well as its own, and a little of
    everyone's. Steps of 1/local overlook that, and can diverge.
    """
    shares = 1 / (local + 2 * around(network, local) + local.mean())
    return shares / shares.mean()


def around(network: Network, values: np.ndarray) -> np.ndarray:
    """For each agent, the mean of `values` over those whom it hears in one mix."""
    if network.complete or network.chebyshev:
        return np.full_like(values, values.mean())
    return network.mean_weights @ values / network.mean_weights.sum(axis=1)


class Echo:
    """Finds the step at which ATC-DIGing's error stops shrinking, and flips its sign instead.

    That happens when B·D·B·H has the eigenvalue 2, where B = 2W(I + W)⁻¹. With a number per agent
    for H, the matrix has only a row per agent.
    """

    def __init__(self, network: Network) -> None:
        identity = torch.eye(network.n, dtype=torch.float64)
        weights = Mixer(network).mix(0, identity)
        self._echo = torch.linalg.solve(identity + weights, 2 * weights).numpy()

    @staticmethod
    def suits(network: Network) -> bool:
        return network.static and network.symmetric and network.n <= DENSE_LIMIT

    def critical_step(self, shares: np.ndarray, local: np.ndarray, pooled: float) -> float:
        """Of the mean step. `pooled` is the largest eigenvalue of the agents' mean Hessian."""
        loop, roots = (self._echo * shares) @ self._echo, np.sqrt(local)
        # Agents that are steep in different directions excite each other less. The mean Hessian
        # shows how far that is so; neighbours may be more alike, so only half of it is believed.
        alike = np.full_like(loop, (1 + min(pooled / local.mean(), 1)) / 2)
        np.fill_diagonal(alike, 1)
        stiffness = np.outer(roots, roots) * alike
        # Some part of the loop only takes the agents' mean, for which `pooled` is exact.
        bounds = [
            np.linalg.eigvalsh((loop - part / len(local)) * stiffness)[-1] + part * pooled
            for part in (0, 0.25, 0.5, 0.75, 1)
        ]
        return 2 / max(float(snap(min(bounds))), pooled)
