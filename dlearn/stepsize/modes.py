"""Predicts how fast a step size shrinks the error, one mode of the graph and Hessian at a time.

Along an eigenvector of W, with eigenvalue w, and a direction of curvature h, a step α multiplies
the error by a root z of a quadratic in s = αh. The agents' mean moves by z = 1 − s.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dlearn.stepsize.lag import Lag
from dlearn.stepsize.model import Curvature, Plan, StepModel
from dlearn.topology.network import Network
from dlearn.topology.spectrum import DENSE_LIMIT

# (w, s) -> (b, c), where u = 1 − z solves u² − bu + c = 0. Unlike z, u stays exact near z = 1.
Polynomial = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The values of s that are tried, 2% apart.
GAINS = np.exp2(np.arange(-60 * 32, 6 * 32) / 32)
# The share of the largest stable step that may be used.
MARGIN = 0.95
KRYLOV_SIZE = 32


class EqualSteps(StepModel):
    """One step for all agents, from how their disagreement dies out under `polynomial`."""

    # The average of a cycle of graphs hides a resonance with it.
    resonates = True

    def __init__(self, network: Network, polynomial: Polynomial) -> None:
        self.network = network
        self._lag = Lag(network, network.faults) if network.faults else None
        # On a directed graph the modes are not orthogonal, and feed each other: leave room.
        room = 1 if network.symmetric else 2
        coefficients = polynomial(_eigenvalues(network)[:, None], room * GAINS)
        # A Hessian whose largest eigenvalue gives s also has smaller ones.
        self._decays = np.minimum.accumulate(_decay(*coefficients).min(0, initial=1))
        self._stable_gain = GAINS[self._decays > 0].max(initial=GAINS[0])
        if not network.constant:  # An agent that is cut off descends on its own.
            self._stable_gain = min(self._stable_gain, 2 / room)
        if self._lag:  # On a dense graph, old messages take up to 15% off DIGing's limit.
            self._stable_gain *= 0.85
        if network.symmetric and len(network.graphs) > 1 and self.resonates:
            self._stable_gain = min(self._stable_gain, 2 * (1 - network.spectrum.delta))
        # How fast z leaves −1 as the step falls: the mean's does so faster than disagreement's.
        self._flip = np.interp(network.spectrum.delta, [0, 1 / 3], [2, 0.6])

    def plan(self, curvature: Curvature, room: float) -> Plan:
        local, lowest, highest = curvature
        shares = self.shares(local)
        critical = self.critical_step(shares, local, highest)
        # A slow wave of disagreement spans several agents, but not all of them.
        typical = math.sqrt(highest * (shares * local).mean())
        step = self._fastest_step(lowest, typical, room * (shares * local).max(), critical / room)
        decay = float(self.decay(step * typical))
        return Plan(step * shares, min(decay, self._lag.best_decay / 2) if self._lag else decay)

    def shares(self, local: np.ndarray) -> np.ndarray:
        """Each agent's step over the mean step."""
        return np.ones_like(local)

    def decay(self, gain: float | np.ndarray) -> np.ndarray:
        """The share of the disagreement that a step removes, when s is `gain`."""
        return np.asarray(np.interp(gain, GAINS, self._decays))

    def critical_step(self, shares: np.ndarray, local: np.ndarray, pooled: float) -> float:
        """The largest stable mean step, if disagreement meets the steepest agent's curvature."""
        steepest, gain = (local * around(self.network, shares)).max(), self._stable_gain
        return 1 / (steepest / gain + pooled * max(1 / 2 - 1 / gain, 0))

    def _fastest_step(
        self, lowest: float, typical: float, steepest: float, critical: float
    ) -> float:
        """The step whose slowest mode is fastest; the largest, if several are.

        Small steps are slow along the `lowest` curvature. Large ones hold the agents apart, by the
        `typical` curvature, and near the `critical` step the error flips sign and hardly shrinks.
        Old messages make the `steepest` agent swing.
        """
        parts = MARGIN * GAINS[GAINS <= 1][::-1]
        steps = critical * parts
        decays = [steps * lowest, self.decay(steps * typical), self._flip * (1 - parts)]
        if self._lag:
            decays.append(self._lag.decay(steps * steepest))
        return float(steps[np.min(decays, axis=0).argmax()])


def around(network: Network, values: np.ndarray) -> np.ndarray:
    """For each agent, the mean of `values` over those whom it hears in one mix."""
    if network.complete or network.chebyshev:
        return np.full_like(values, values.mean())
    return network.mean_weights @ values / network.mean_weights.sum(axis=1)


def _decay(b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """1 − |z| for the larger root z."""
    root = np.sqrt(b**2 - 4 * c + 0j)
    far = np.where(abs(b + root) > abs(b - root), b + root, b - root) / 2
    u = np.stack([far, c / far])
    return ((2 * u.real - abs(u) ** 2) / (1 + abs(1 - u))).min(0)


def _eigenvalues(network: Network) -> np.ndarray:
    """The eigenvalues of W other than its 1, or the outermost of them."""
    n = network.n
    if n == 1:
        return np.empty(0)
    if network.symmetric:
        values = np.array(network.spectrum)
        if network.faults:  # Slow modes are slower still, and the fast ones flip as they did.
            return np.append(values, 1 - (1 - values) / network.faults.slowdown)
        return values
    # A cycle of graphs acts like one graph whose power is their product.
    cycle = [network.mean_weights] if network.outages else [one.matrix for one in network.graphs]

    def mix(columns: np.ndarray) -> np.ndarray:
        for weights in cycle:
            columns = weights @ columns
        return columns - columns.mean(0)  # This turns the eigenvalue 1 into 0, and keeps the rest.

    if n <= DENSE_LIMIT:
        values = np.linalg.eigvals(mix(np.eye(n) - 1 / n))
    else:  # The powers of a random vector span the directions that last longest.
        powers = [np.random.default_rng(0).standard_normal(n)]
        for _ in range(KRYLOV_SIZE):
            powers.append(mix(powers[-1]))
        basis = linalg.orth(np.stack(powers[1:], axis=1), rcond=1e-6)
        values = np.linalg.eigvals(basis.T @ mix(basis))
        # They may miss the slowest one, and none is truly larger than that.
        delta = network.spectrum.delta
        values = np.append(values[abs(values) < delta], delta if network.static else 0)
    return values.astype(complex).round(12) ** (1 / len(cycle))
