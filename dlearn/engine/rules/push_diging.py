import numpy as np
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State


class PushDIGing(Algorithm):
    """Gradient tracking on directed graphs, whose weights C are only column stochastic.

        u⁺ = C_k (u − D y),    u₀ = x₀
        v⁺ = C_k v,            v₀ = 1
        x⁺ = u⁺ / v⁺
        y⁺ = C_k y + g⁺ − g,   y₀ = g₀

    v measures the imbalance that C builds up, and the division undoes it. u, v and y share one
    gossip round. u is rebuilt as v·x, so an edit to a model is honoured.

    Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over
    Time-Varying Graphs", 2017.
    """

    needs_doubly_stochastic = False
    accepts_max_grad_norm = True
    conserved = ("carry",)

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        y = state["carry"].add_(g) if state else g
        v = state["v"][:, None] if state else x.new_ones(len(x), 1)
        u, v, mixed_y = self.mix_together(self.descend(x, y, lr, onto=v * x), v, y)
        state["y"], state["carry"], state["v"] = y, mixed_y.sub_(g), v[:, 0]
        return u.div_(v)

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * (1 - w) + s * w, (1 - w) ** 2
