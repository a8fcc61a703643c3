import math

import numpy as np
import torch
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State
from dlearn.engine.rules.nids import NIDS
from dlearn.stepsize.model import Curvature, Plan, StepModel
from dlearn.topology.network import Network


class FastNIDS(Algorithm):
    """NIDS with momentum β. It sends one vector a step, on a static, undirected graph.

        u  = v − D (g + d) − β x
        d⁺ = d + M u / max α,    M = (I − W) / λ_max(I − W),  d₀ = 0
        x⁺ = v − D (g + d⁺)
        v⁺ = x⁺ + β (x⁺ − x),    x₀ = v₀

    The parameters hold v, and x is the answer; they meet at the optimum. `momentum` is β.

    It is APAPC in momentum form: Kovalev, Salim and Richtárik, "Optimal and Practical Algorithms
    for Smooth and Strongly Convex Decentralized Optimization", 2020.
    """

    needs_static_undirected = True
    extrapolates = True
    conserved = ("d",)
    divides_by_max_lr = True
    neural_step = 0.2

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        d = state["d"] if state else torch.zeros_like(x)
        u = x.addcmul(lr, g + d, value=-1).sub_(self.beta() * self.answer(x, state))
        widest = 1 - self._engine.network.spectrum.lowest
        state["d"] = d.addcmul_(self.inverse_max_lr(), self.disagreement(u), value=1 / widest)
        return self.extrapolate(x.addcmul(lr, g + d, value=-1), x, state)

    @classmethod
    def check_steps(cls, steps: Tensor) -> None:
        NIDS.check_steps(steps)

    @classmethod
    def step_model(cls, network: Network) -> StepModel:
        return OwnSteps(network)


class OwnSteps(StepModel):
    """Each agent's step follows its own curvature, whatever the graph.

    It is not agile: a β that changes often makes this method resonate.
    """

    accelerated = True

    def __init__(self, network: Network) -> None:
        lowest, highest = network.spectrum
        self._gap = (1 - highest) / (1 - lowest)

    def plan(self, curvature: Curvature, room: float) -> Plan:
        local = curvature.local
        return Plan(1 / np.maximum(local, local.mean()) / room, decay=self._gap / 16)

    def momentum(self, lowest: float, steps: np.ndarray) -> float:
        q = lowest / (1 / steps).mean() if steps.all() else 1
        damping = max(2 * math.sqrt(q) / (1 + math.sqrt(q)), math.sqrt(q / self._gap))
        return 1 - min(damping, 1)
