"""Algorithm: an update on rows, what it accepts, and what `lr="auto"` must know of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError, check_number
from dlearn.stepsize.model import StepModel
from dlearn.stepsize.modes import EqualSteps
from dlearn.tensors import RECYCLED_BYTES, recycled
from dlearn.topology import Topology
from dlearn.topology.network import Network

if TYPE_CHECKING:
    from dlearn.engine.engine import Engine

State = dict[str, Tensor]

# These describe one particular `update`, so a subclass with another does not inherit them.
FACTS_OF_AN_UPDATE = (
    "error_polynomial",
    "step_model",
    "accepts_l1",
    "accepts_max_grad_norm",
    "accepts_optimizer_class",
    "conserved",
    "divides_by_max_lr",
)


class Algorithm:
    """A subclass writes `update`. It sees neither parameter groups nor ranks."""

    needs_doubly_stochastic: ClassVar[bool] = True
    needs_static_undirected: ClassVar[bool] = False
    needs_every_message: ClassVar[bool] = False
    needs_equal_steps: ClassVar[bool] = False
    # What `descend` may do to this update without moving its limit.
    accepts_l1: ClassVar[bool] = False
    accepts_max_grad_norm: ClassVar[bool] = False
    accepts_optimizer_class: ClassVar[bool] = False
    # The matrix in `state` whose rows must sum to zero, or to those of a second one.
    conserved: ClassVar[tuple[str, ...]] = ()
    # Whether that matrix grows by `inverse_max_lr()`, which all ranks must then share.
    divides_by_max_lr: ClassVar[bool] = False
    # The matrices in `state` that start at x, and not at zero, for a parameter that is new.
    positions: ClassVar[tuple[str, ...]] = ()
    # Whether `momentum` is a β for `extrapolate`, and not a running sum of the gradients.
    extrapolates: ClassVar[bool] = False
    # For lr=auto on neural networks: the scale of its rule of thumb.
    neural_step: ClassVar[float] = 0.05

    _engine: Engine

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared: set[str] = set()
        for base in cls.__mro__:
            declared.update(vars(base))
            if "update" in declared:
                break
        for name in set(FACTS_OF_AN_UPDATE) - declared:
            setattr(cls, name, vars(Algorithm)[name])

    def update(self, x: Tensor, g: Tensor, lr: Tensor, state: State) -> Tensor:
        """Return x_{k+1}. It may call `mix`, `mix_together`, `disagreement` and `descend`.

        Args:
            x, g: x_k and g_k, with a row per agent of this process. Leave them unchanged.
            lr: broadcasts against them. `inverse_max_lr()` is 1 / the largest of any agent.
            state: tensors that last from step to step, empty at first; it may keep x and g. A
                matrix has the shape of x, and a parameter added later gets zeros in it, so make
                zero a neutral start. A number per agent is 1-D. "y" is logged as the tracker.

        The class describes its update by these. A new `update` inherits only the first.

        needs_doubly_stochastic (true), needs_static_undirected, needs_every_message,
        needs_equal_steps: what to refuse.

        accepts_l1, accepts_max_grad_norm, accepts_optimizer_class: whether `descend` may do that
        without moving the limit.

        conserved: ("d",) if the rows of state["d"] must sum to zero, ("y", "g") if to those of
        another. That sum is then repaired after a huge gradient or a lost rank.

        divides_by_max_lr: whether that matrix grows by `inverse_max_lr()`. Ranks then compare
        their `lr`, and a warm-up is made safe.

        error_polynomial: without it, lr="auto" is cautious.
        """
        raise NotImplementedError

    # What `update` may call.

    def mix(self, rows: Tensor, *, previous: bool = False) -> Tensor:
        """W_k @ rows, or W_{k−1} @ rows if `previous`, as a new tensor: one gossip round."""
        engine = self._engine
        return engine.mixer.mix(engine.clock - previous, rows)

    def mix_together(self, *matrices: Tensor) -> tuple[Tensor, ...]:
        """W_k @ each matrix. They share one message, and so one gossip round."""
        return self._engine.mixer.mix_together(self._engine.clock, matrices)

    def disagreement(self, rows: Tensor) -> Tensor:
        """(I − W_k) @ rows, with no rounding error once the rows agree: one gossip round."""
        return self._engine.mixer.disagreement(self._engine.clock, rows)

    def inverse_max_lr(self) -> Tensor:
        """1 / the largest step of any agent, and 0 where a schedule has brought that to 0."""
        return self._engine.settings.inverse_max_lr

    def descend(
        self, x: Tensor, direction: Tensor, lr: Tensor, *, onto: Tensor | None = None
    ) -> Tensor:
        """The local step x − lr·direction, with the run's clipping, optimizer and prox.

        Its result is to be mixed, not kept. With `onto`, the move is added to that, in place.
        """
        engine, direction = self._engine, self._clipped(direction)
        if engine.local_step:
            moved = engine.local_step.step(x, direction, engine.finished_rows())
        elif engine.prox:
            moved = engine.prox(x.addcmul(lr, direction, value=-1), lr)
        elif onto is None:
            # For short rows, even the call to `recycled` would show in a step's time.
            out = recycled(x, x.shape) if x.nbytes in RECYCLED_BYTES else None
            return torch.addcmul(x, lr, direction, value=-1, out=out)
        else:
            return onto.addcmul_(lr, direction, value=-1)
        return moved if onto is None else onto.add_(moved.sub_(x))

    def _clipped(self, direction: Tensor) -> Tensor:
        factors = self._engine.clip_factors(direction)
        return direction if factors is None else direction * factors

    def beta(self) -> Tensor | float:
        """The momentum of an algorithm that `extrapolates`."""
        momentum = self._engine.settings.momentum
        return 0.0 if momentum is None else momentum

    def extrapolate(self, answer: Tensor, x: Tensor, state: State) -> Tensor:
        """answer + β·(answer − the answer before). x is what `update` was given."""
        lead = (answer - x).add_(state["lead"]) if "lead" in state else answer - x
        state["lead"] = lead.mul_(self.beta())
        return answer.add_(lead)

    @staticmethod
    def answer(x: Tensor, state: State) -> Tensor:
        """The parameters x, less what `extrapolate` added."""
        return x - state["lead"] if "lead" in state else x

    # What the engine and the solver ask.

    def run_on(self, engine: Engine) -> None:
        self._engine = engine

    @classmethod
    def network_for(cls, network: Network) -> Network:
        """The network with as many rounds in one mix as the algorithm needs."""
        return network

    @classmethod
    def check_topology(cls, topology: Topology) -> None:
        if not isinstance(topology, Topology):
            raise TypeError(f"topology must be a dlearn.Topology, got {type(topology).__name__}")
        network = topology.network
        if cls.needs_doubly_stochastic and not network.doubly_stochastic:
            raise InputError(
                f"{cls.__name__} needs doubly stochastic weights, and would reach a wrong limit "
                f"on {topology}, whose weights are only column stochastic. "
                "Use PushDIGing (algorithm=push_diging)."
            )
        is_strict = cls.needs_every_message or cls.needs_static_undirected or cls.divides_by_max_lr
        if network.faults and is_strict:
            raise InputError(
                f"{cls.__name__} needs every message at once to reach its limit, and on {topology} "
                "some are lost or late. Use ATCDIGing (algorithm=atc_diging)."
            )
        if cls.needs_static_undirected and not (network.static and network.symmetric):
            raise InputError(
                f"{cls.__name__} converges only on a static, undirected graph, and {topology} is "
                "not one. Use ATCDIGing (algorithm=atc_diging)."
            )

    @classmethod
    def check_local_step(cls, max_grad_norm: float | None, optimizer_class: type | None) -> None:
        if max_grad_norm is not None:
            check_number("max_grad_norm", max_grad_norm, low=1e-30)
            if not cls.accepts_max_grad_norm:
                raise InputError(
                    f"{cls.__name__} keeps no tracker that could be clipped without harm to its "
                    "limit, so it takes no max_grad_norm. Use ATCDIGing (algorithm=atc_diging)."
                )
        if optimizer_class is not None and not cls.accepts_optimizer_class:
            raise InputError(
                f"{cls.__name__} relies on a local step of the form x − lr·g, and would reach a "
                "wrong limit or none with another optimizer. Use ATCDIGing, DIGing or DGD."
            )

    @classmethod
    def check_steps(cls, steps: Tensor) -> None:
        """`steps` has one for each agent of the job."""
        if cls.needs_equal_steps and steps.min() != steps.max():
            raise InputError(
                f"{cls.__name__} reaches a wrong limit with unequal steps, and these run from "
                f"{steps.min():g} to {steps.max():g}. Give one step for all, or use NIDS or "
                "ATCDIGing (algorithm=nids or atc_diging)."
            )

    @staticmethod
    def error_polynomial(w: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(b, c) such that a step multiplies the error by 1 − u, where u² − bu + c = 0.

        That is along an eigenvector of W with eigenvalue w, where step × curvature is s. An
        algorithm that gives none is taken for DIGing, whose stable steps are the smallest.
        """
        return 2 * (1 - w) + s, (1 - w) ** 2

    @classmethod
    def step_model(cls, network: Network) -> StepModel:
        """How `lr="auto"` gets from curvatures to steps."""
        model = EqualSteps(network, cls.error_polynomial)
        model.follows_curvature = cls.error_polynomial is not Algorithm.error_polynomial
        return model
