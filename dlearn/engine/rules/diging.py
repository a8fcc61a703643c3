import numpy as np
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State


class DIGing(Algorithm):
    """Gradient tracking that mixes before it adapts.

        x⁺ = W_k x − D y
        y⁺ = W_k y + g⁺ − g,    y₀ = g₀

    x and y share one gossip round. The stable steps are smaller than ATC-DIGing's.

    Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over
    Time-Varying Graphs", 2017.
    """

    accepts_max_grad_norm = True
    accepts_optimizer_class = True
    conserved = ("carry",)

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        y = state["carry"].add_(g) if state else g
        mixed_x, mixed_y = self.mix_together(x, y)
        state["y"], state["carry"] = y, mixed_y.sub_(g)
        return self.descend(x, y, lr, onto=mixed_x)

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * (1 - w) + s, (1 - w) ** 2
