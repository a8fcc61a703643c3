import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State
from dlearn.stepsize.model import Curvature, Plan, StepModel
from dlearn.stepsize.unequal import loop_gain
from dlearn.topology.chebyshev import Chebyshev, coarse_polynomial, enough_rounds
from dlearn.topology.network import Network
from dlearn.topology.spectrum import DENSE_LIMIT
from dlearn.topology.thorough import repeats_to_leave

# Step × curvature. As β nears 1, Nesterov's method is stable up to 4/3.
REACH = 1.15
COARSE_LEFT = 0.4  # of a disagreement, after a mix with few bits


class FastATCDIGing(Algorithm):
    """ATC-DIGing with Nesterov's momentum β, and several gossip rounds in each mix P.

        x⁺ = P prox(v − D y)
        v⁺ = x⁺ + β (x⁺ − x)
        y⁺ = P (y + g(v⁺) − g(v)),    y₀ = g(v₀), x₀ = v₀

    The parameters hold v, and x is the answer; they meet at the optimum. `momentum` is β.

    It is close to DAPG, with a step per agent: Ye, Zhou, Luo and Zhang, "Decentralized Accelerated
    Proximal Gradient Descent", 2020.
    """

    extrapolates = True
    accepts_l1 = True
    accepts_max_grad_norm = True
    conserved = ("y", "g")
    neural_step = 0.2

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        y = self.mix(state["y"].sub_(state["g"]).add_(g), previous=True) if state else g.clone()
        state["y"], state["g"] = y, g
        return self.extrapolate(self.mix(self.descend(x, y, lr)), x, state)

    @classmethod
    def network_for(cls, network: Network) -> Network:
        """Momentum amplifies what a mix leaves, and most of all a negative eigenvalue.

        On a static, undirected graph P is the accelerated mix, blended with I until it has none.
        Elsewhere it is an even number R of plain rounds, and step k takes W_kR to W_(kR+R−1).
        Where Chebyshev rounds would amplify the rounding of compressed messages, a polynomial for
        an interval twice as wide damps that noise, at about 1.5 times the rounds.
        """
        # One-way links and cycles of graphs have complex eigenvalues, which must stay below 1/3.
        left = 0.5 if network.symmetric and len(network.graphs) == 1 else 0.25
        pairs = repeats_to_leave(network.spectrum.delta**2, left)  # An even power is positive.
        if network.faults:  # Messages from before this mix would lag behind the momentum.
            pairs = max(pairs, math.ceil(network.faults.mean_age / 2))
        plain = replace(network, repeats=2 * pairs)
        if not (network.static and network.symmetric):
            return plain
        enough = Chebyshev(enough_rounds(network.spectrum.delta), network.spectrum)
        polynomial = replace(network.chebyshev or enough, positive=True)
        if network.bears_chebyshev(polynomial.rounds):
            return replace(network, chebyshev=polynomial)
        polynomial = coarse_polynomial(network.spectrum, COARSE_LEFT)
        repeats = repeats_to_leave(polynomial.spectrum.delta, COARSE_LEFT)
        coarse = replace(network, chebyshev=polynomial, repeats=repeats)
        return coarse if coarse.rounds < plain.rounds else plain

    @classmethod
    def step_model(cls, network: Network) -> StepModel:
        return NesterovSteps(network)


class NesterovSteps(StepModel):
    """The centralised method's step, unless the agents' disagreement would not bear it."""

    accelerated = True
    agile = True

    def __init__(self, network: Network) -> None:
        self._delta = network.spectrum.delta**network.repeats
        self._steady = network.static and network.symmetric
        self._modes = None
        if self._steady and network.n <= DENSE_LIMIT:
            self._modes = np.linalg.eigh(network.matrix(0).matrix_power(network.repeats).numpy())

    def plan(self, curvature: Curvature, room: float) -> Plan:
        local, pooled = curvature.local, curvature.highest
        shares = 1 / (local + 3 * local.mean())
        shares /= shares.mean()
        if self._modes is None:
            # On a changing graph an agent may be cut off, and descend on its own.
            worst = np.array(self._delta)
            gain = max(_flip(worst), _lag(worst), 0 if self._steady else 1)
            limit = pooled + gain * ((shares * local).max() - pooled)
        else:
            values, vectors = self._modes
            values = values.clip(0, 1)
            lags = np.append(_lag(values[:-1]), 0)  # The agents' mean does not lag.
            flip, lag = ((vectors * np.sqrt(gains)) @ vectors.T for gains in (_flip(values), lags))
            limit = max(
                loop_gain(flip, shares, local, pooled) / REACH,
                loop_gain(lag, shares, local, pooled, keeps_mean=False),
            )
        return Plan(shares / max(pooled / REACH, limit) / room, decay=(1 - self._delta) / 16)

    def momentum(self, lowest: float, steps: np.ndarray) -> float:
        q = math.sqrt(lowest * steps.mean())
        return max((1 - q) / (1 + q), 0)


def _flip(w: np.ndarray) -> np.ndarray:
    """How strongly a mode of P feeds an error that changes sign at every step, as β nears 1."""
    return 8 * w**2 / ((1 + 3 * w) * (1 + w))


def _lag(w: np.ndarray) -> np.ndarray:
    """How strongly it feeds a slow swing, in which the trackers fall behind."""
    return (w / (1 - w)) ** 2
