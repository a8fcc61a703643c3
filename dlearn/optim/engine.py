"""Engine: the clock, the state matrices and the mixer. (x, g) goes in, and x comes out."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from dlearn.mixing import Traffic, build_mixer
from dlearn.optim import saved_state
from dlearn.optim.algorithm import Algorithm
from dlearn.optim.saved_state import Rows
from dlearn.ranks.placement import Placement
from dlearn.ranks.wire import Wire
from dlearn.topology import Topology


@dataclass
class Settings:
    """What a step is taken with. Each broadcasts against the rows here."""

    lr: Tensor
    max_lr: Tensor  # over all agents of the job
    momentum: Tensor | float | None = None
    weight_decay: Tensor | None = None

    @cached_property
    def inverse_max_lr(self) -> Tensor:
        return self.max_lr.reciprocal().nan_to_num_(posinf=0)


class Engine:
    """Runs one algorithm. It does not know where x and g live, nor where g came from.

    `state` has the parts in `saved_state.PER_AGENT`, whose entries have a row per agent here, and
    "progress", which all ranks share.
    """

    settings: Settings
    prox: Callable[[Tensor, Tensor], Tensor] | None = None  # (rows, lr) -> rows, in place

    def __init__(
        self, algorithm: Algorithm, topology: Topology, placement: Placement, timeout: float
    ) -> None:
        self.network = network = algorithm.mixing(topology.network)
        graph = f"{topology.n} agents with weights {network.fingerprint}"
        placement.ranks.agree({"the graph": graph, "the algorithm": type(algorithm).__name__})
        self.algorithm, self.topology, self.placement = algorithm, topology, placement
        self.wire, self.traffic = Wire(placement, timeout), Traffic()
        self.mixer = build_mixer(network, self.traffic, self.wire)
        self.state: dict[Any, Any] = defaultdict(dict)
        self.state["progress"]["step"] = 0
        algorithm.run_on(self)

    @property
    def clock(self) -> int:
        """k: the steps taken, and the index of the weights that the next one uses."""
        return self.state["progress"]["step"]

    def set_steps(self, steps: Tensor, like: Tensor) -> None:
        """Step with these sizes, one for each agent of the job, and with no other options."""
        self.algorithm.check_steps(steps)
        own = self.placement.own(steps)[:, None]
        self.settings = Settings(own.to(like), steps.max().to(like))

    def set_momentum(self, momentum: float) -> None:
        self.settings.momentum = momentum

    def advance(self, x: Tensor, g: Tensor) -> Tensor:
        """x_{k+1}, from x_k and g_k."""
        settings, state = self.settings, self.state
        if settings.weight_decay is not None:
            g = g.addcmul(settings.weight_decay, x)
        if settings.momentum is not None and not self.algorithm.extrapolates:
            memory = state["momentum"]
            if memory:
                g = (memory["m"] * settings.momentum).add_(g)
            memory["m"] = g
        x = self.algorithm.update(x, g, settings.lr, state["algorithm"])
        state["progress"]["step"] += 1
        return x

    def answer(self, x: Tensor) -> Tensor:
        """The agents' estimates of the optimum, when their parameters are x."""
        return (
            self.algorithm.answer(x, self.state["algorithm"]) if self.algorithm.extrapolates else x
        )

    def snapshot(self) -> Rows:
        """A copy of every matrix that the next step reads."""
        return saved_state.copied(saved_state.rows_of(self.state))

    def restore(self, snapshot: Rows) -> None:
        """Go back to a snapshot. The clock and the traffic run on."""
        self.state.update(saved_state.parts_of(saved_state.copied(snapshot)))

    def identity(self) -> dict[str, Any]:
        """What a saved state must share with the engine that loads it."""
        held = self.placement.held
        return {
            "algorithm": type(self.algorithm).__name__,
            "number of agents": self.topology.n,
            "agents held": [held.start, held.stop - 1],
        }

    def state_dict(self) -> dict[str, Any]:
        """Not a copy: the next step changes its matrices."""
        return {"state": saved_state.pack(self.state, self.identity(), self.traffic)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Take over the saved matrices, without a copy."""
        state = saved_state.unpack(saved["state"], self.identity(), self.traffic)
        self.state = defaultdict(dict, state)
