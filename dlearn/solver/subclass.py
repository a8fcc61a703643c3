"""Runs an algorithm from outside dlearn, which may rely on being a whole torch optimizer."""

import inspect
from typing import Any

from torch import Tensor

from dlearn.optim import DecentralizedOptimizer
from dlearn.optim.agents import Stacked
from dlearn.ranks.placement import Placement
from dlearn.ranks.wire import DEFAULT_TIMEOUT
from dlearn.topology import Topology


class ThroughOptimizer:
    """Offers the engine's calls, and honours the subclass's `__init__`, `step` and `state_dict`."""

    def __init__(
        self,
        algorithm: type[DecentralizedOptimizer],
        topology: Topology,
        placement: Placement,
        x: Tensor,
        steps: Tensor,
        timeout: float,
    ) -> None:
        self._x = x.clone().requires_grad_()
        # A subclass's constructor need not take a timeout that was never set.
        options: dict[str, Any] = {} if timeout == DEFAULT_TIMEOUT else {"timeout": timeout}
        self._optimizer = algorithm(
            Stacked([self._x], len(x)),
            topology,
            steps,
            process_group=placement.ranks.group,
            **options,
        )
        stock = inspect.unwrap(DecentralizedOptimizer.step)
        self._has_own_step = inspect.unwrap(algorithm.step) is not stock
        self.engine = self._optimizer.prepared_engine()
        self.state_dict = self._optimizer.state_dict
        self.load_state_dict = self._optimizer.load_state_dict

    def set_steps(self, steps: Tensor, like: Tensor) -> None:
        self._optimizer.step_sizes = steps
        self._optimizer.prepared_engine()

    def set_momentum(self, momentum: float) -> None:
        self._optimizer.param_groups[0]["momentum"] = momentum
        self._optimizer.prepared_engine()

    def advance(self, x: Tensor, g: Tensor) -> Tensor:
        if not self._has_own_step:
            return self.engine.advance(x, g)
        self._x.copy_(x).grad = g
        self._optimizer.step()
        return self._x.detach().clone()
