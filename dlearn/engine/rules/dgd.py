from torch import Tensor

from dlearn.engine.algorithm import Algorithm, State


class DGD(Algorithm):
    """Decentralized gradient descent; with minibatches, gossip SGD.

        x⁺ = W_k x − D g

    A baseline: with constant steps it stalls at a distance from the optimum. Unequal steps also
    weight the agents' data unequally.

    Nedić and Ozdaglar, "Distributed Subgradient Methods for Multi-Agent Optimization", 2009.
    """

    accepts_max_grad_norm = True
    accepts_optimizer_class = True
    neural_step = 0.2

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        return self.descend(x, g, lr, onto=self.mix(x))
