import numpy as np
import torch
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State
from dlearn.errors import InputError


class NIDS(Algorithm):
    """An exact method whose stable steps do not depend on the graph. It sends one vector a step.

        x₁ = x₀ − D g₀
        x⁺ = W̃ (2x − x⁻ − D (g − g⁻)),    W̃ = I − D (I − W) / (2 max α)

    It runs in the summed form z = x − D (g + d), d⁺ = d + (z − W z) / (2 max α),
    x⁺ = x − D (g + d⁺). The iterates are the same, and the rows of d still sum to zero when the
    steps change or a model is edited.

    Li, Shi and Yan, "A Decentralized Proximal-Gradient Method with Network Independent Step-Sizes
    and Separated Convergence Rates", 2019.
    """

    needs_static_undirected = True
    conserved = ("d",)
    divides_by_max_lr = True
    neural_step = 0.2

    @classmethod
    def check_steps(cls, steps: Tensor) -> None:
        if steps.min() == 0 < steps.max():
            raise InputError(
                f"under NIDS agent {steps.argmin()}, whose step is 0, would never move, and would "
                "pull all the others to its start. Give it a step, or use ATCDIGing."
            )

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        if state:
            z = x.addcmul(lr, g + state["d"], value=-1)
            state["d"].addcmul_(self.inverse_max_lr(), self.disagreement(z), value=0.5)
        else:
            state["d"] = torch.zeros_like(x)
        return x.addcmul(lr, g + state["d"], value=-1)

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 1 - w + s * (1 + w) / 2, (1 - w) / 2
