"""Runs an algorithm from outside dlearn, which may rely on being a whole torch optimizer."""

import inspect
from typing import Any

from torch import Tensor

from dlearn.optim import DecentralizedOptimizer
from dlearn.optim.agents import Stacked
from dlearn.topology import Topology
from dlearn.transport.interface import DEFAULT_TIMEOUT
from dlearn.transport.placement import Placement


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
        options: dict[str, Any],
    ) -> None:
        self._x = x.clone().requires_grad_()
        if timeout != DEFAULT_TIMEOUT:  # A subclass's constructor need not take one.
            options = {**options, "timeout": timeout}
        self._optimizer = algorithm(
            Stacked([self._x], len(x)),
            topology,
            steps,
            process_group=placement.transport.handle,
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
        self._optimizer.prepared_engine()  # The solver is about to use the transport itself.
        return self._x.detach().clone()
