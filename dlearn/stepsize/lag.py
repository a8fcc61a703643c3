"""What lost and late messages do to the stable steps, and to the pace.

Agents that act on old messages overshoot, and then swing slowly. The two rules below are fitted to
simulations on rings, stars, grids and complete graphs, with up to 90% loss and delays of up to 20.
"""

import numpy as np

from dlearn.topology.faults import Faults
from dlearn.topology.network import Network


class Lag:
    def __init__(self, network: Network, faults: Faults) -> None:
        age = faults.mean_age
        from_others = max(1 - network.mean_weights.diagonal().mean(), 1e-9)
        self._stable_gain = 5 / max(age * from_others, 1e-9) ** 1.5
        self.best_decay = 0.25 / (1 + age) ** 1.3  # at any step size

    def decay(self, gain: np.ndarray) -> np.ndarray:
        """The share of the swing that a step removes, if step × curvature is at most `gain`."""
        return self.best_decay * np.minimum(2 * (1 - gain / self._stable_gain), 1)
