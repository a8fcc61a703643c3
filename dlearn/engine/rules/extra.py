import numpy as np
import torch
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State


class EXTRA(Algorithm):
    """DGD with a correction that makes it exact. All agents share one step α.

        x₁ = W x₀ − α g₀
        x⁺ = (I + W) x − ½ (I + W) x⁻ − α (g − g⁻)

    It runs in the summed form x⁺ = W x − α (g + d), d⁺ = d + (x − W x) / 2α. The iterates are the
    same, and the rows of d still sum to zero when a schedule changes α or a model is edited.

    Shi, Ling, Wu and Yin, "EXTRA: An Exact First-Order Algorithm for Decentralized Consensus
    Optimization", 2015.
    """

    needs_static_undirected = True
    needs_equal_steps = True
    accepts_max_grad_norm = True
    conserved = ("d",)
    divides_by_max_lr = True

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        d = state["d"] if state else torch.zeros_like(x)
        disagreement = self.disagreement(x)
        state["d"] = d.addcmul(self.inverse_max_lr(), disagreement, value=0.5)
        return self.descend(x, d.add_(g), lr, onto=x - disagreement)

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 1 - w + s, (1 - w) / 2
