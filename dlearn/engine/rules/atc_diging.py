import numpy as np
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State
from dlearn.stepsize.model import StepModel
from dlearn.stepsize.unequal import UnequalSteps
from dlearn.topology.network import Network


class ATCDIGing(Algorithm):
    """Adapt-then-combine gradient tracking, with a step size per agent.

        x⁺ = W_k (x − D y)
        y⁺ = W_k (y + g⁺ − g),    y₀ = g₀

    Each row of y tracks the agents' mean gradient. `step()` sees only g_k, so it first finishes
    y_k with W_{k−1}. The two vectors travel one after the other: two gossip rounds a step.

    Nedić, Olshevsky, Shi and Uribe, "Geometrically Convergent Distributed Optimization with
    Uncoordinated Step-Sizes", 2017.
    """

    accepts_l1 = True
    accepts_max_grad_norm = True
    accepts_optimizer_class = True
    conserved = ("y", "g")
    neural_step = 0.2

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        y = self.mix(state["y"].sub_(state["g"]).add_(g), previous=True) if state else g.clone()
        state["y"], state["g"] = y, g
        return self.mix(self.descend(x, y, lr))

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * (1 - w) + s * w**2, (1 - w) ** 2

    @classmethod
    def step_model(cls, network: Network) -> StepModel:
        return UnequalSteps(network, cls.error_polynomial)
