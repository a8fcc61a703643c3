"""Any smooth convex loss written in torch, with its derivatives by autograd."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError, check_count, check_number
from dlearn.problems.lanczos import extremes, probe
from dlearn.problems.newton.share import Share, Sums
from dlearn.problems.objective import Objective, Operator
from dlearn.transport import Processes, transport_of
from dlearn.transport.interface import collective_property
from dlearn.transport.placement import Placement

PRODUCTS = 12  # for one look at the Hessians
CHEAP_HESSIAN, MAX_HESSIAN = 16, 200  # parameters


class Custom(Objective):
    """Agent i minimises loss(w, *data[i]) + (l2/2)·‖w‖² + l1·‖w‖₁, and the job their mean.

    Args:
        loss: takes a float64 vector of `dimension` parameters and one agent's data, and gives one
            number. It must be convex and twice differentiable by autograd.
        data: a tuple of arguments per agent. Arrays become tensors, and real ones float64.
        dimension: the number of parameters.
        l2, l1: the weights of the penalties, which act on all of them.
        process_group: if given, `data` holds only this rank's agents.

    >>> from dlearn import Topology, solve
    >>> nearest = Custom(lambda w, point: (w - point).square().sum(), [[1.0], [2.0], [6.0]], 1)
    >>> solve(nearest, Topology.path(3)).x[0].round(decimals=4).tolist()
    [3.0]
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        data: Iterable[Any],
        dimension: int,
        l2: float = 0.0,
        l1: float = 0.0,
        *,
        process_group: Processes = None,
    ) -> None:
        self.l2, self.l1 = check_number("l2", l2), check_number("l1", l1)
        self.dimension, self._loss = check_count("dimension", dimension), loss
        transport = transport_of(process_group)
        with transport.together():
            given = [own if isinstance(own, tuple | list) else (own,) for own in data]
            if not given:
                raise InputError("data must hold the arguments of at least one agent")
        transport.agree({"the problem": "Custom", "l2": l2, "l1": l1, "dimension": self.dimension})
        self.placement = Placement(transport, transport.gather(len(given)))
        tensors = [one for own in given for one in own if isinstance(one, Tensor)]
        device = tensors[0].device if tensors else None
        self._origin = torch.zeros(self.dimension, dtype=torch.float64, device=device)
        self._data = [[_like(self._origin, one) for one in own] for own in given]
        with transport.together():
            self._check_start()
        self.check(self.zeros())

    @collective_property
    def L(self) -> Tensor:
        """There is no global bound, so this one holds where the run starts and first heads."""
        start = self.zeros()
        direction = -self.pooled(self.gradients, self._origin)
        length = self._line_search(direction)
        ahead = self.everywhere(length * direction)
        bounds = torch.maximum(self._eigenvalues(start)[1], self._eigenvalues(ahead)[1])
        return bounds.clamp(min=1 / length if length else 0)

    @property
    def mu(self) -> Tensor:
        return self._origin.new_full((len(self._data),), self.l2)

    def zeros(self) -> Tensor:
        return self.everywhere(self._origin).clone()

    @torch.inference_mode(False)
    def gradients(self, x: Tensor) -> Tensor:
        point = x.detach().to(self._origin, copy=True).requires_grad_()
        with torch.enable_grad():
            losses = self._losses(point)
            g = _derivative(losses, point, torch.ones_like(losses))
        finite = losses.isfinite()
        if not finite.all():  # The formula for its slope may hold where the loss itself does not.
            self.fault = f"The loss of agent {self._first(~finite)} was not finite on the way."
            g = g.where(finite[:, None], math.nan)
        return g.add(point.detach(), alpha=self.l2)

    @torch.inference_mode(False)
    def hessians(self, x: Tensor) -> Operator:
        point = x.detach().clone().requires_grad_()
        with torch.enable_grad():
            losses = self._losses(point)
            g = _derivative(losses, point, torch.ones_like(losses), create_graph=True)

        @torch.inference_mode(False)
        def multiply(v: Tensor) -> Tensor:
            try:
                return _derivative(g, point, v.clone(), retain_graph=True) + self.l2 * v
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"the loss must be twice differentiable: {error}") from error

        return multiply

    @torch.no_grad()
    def smooth_loss(self, w: Tensor) -> float:
        w = w.to(self._origin)
        [total] = self.placement.transport.totals(self._losses(self.everywhere(w)).sum().item())
        return math.inf if math.isnan(total) else total / self.n + self.l2 * w.dot(w).item() / 2

    def share(self) -> CustomShare:
        return CustomShare(self)

    @torch.no_grad()
    def own_loss(self, w: Tensor) -> Tensor:
        """The sum of the f_i at w, over the agents here."""
        losses = self._losses(self.everywhere(w))
        return (losses + self.l2 * w.dot(w) / 2).sum()

    def check(self, x: Tensor) -> None:
        with self.placement.transport.together():
            lowest, highest = self._eigenvalues(x)
            curves_down = lowest < -(torch.finfo(x.dtype).eps ** 0.4) * highest.abs()
            if curves_down.any():
                raise InputError(
                    f"the loss of agent {self._first(curves_down)} is not convex: it curves "
                    f"downwards by {-lowest[curves_down][0]:.3g}. Check its sign; for a loss that "
                    "is not convex, use an optimizer such as ATCDIGing in your own loop."
                )

    def to(self, device: torch.device, dtype: torch.dtype) -> Custom:
        if (device, dtype) == (self._origin.device, self._origin.dtype):
            return self
        return copy.copy(self)._move(device, dtype)  # noqa: SLF001

    def _move(self, device: torch.device, dtype: torch.dtype) -> Custom:
        self._origin = self._origin.to(device, dtype)
        self._data = [[_like(self._origin, one) for one in own] for own in self._data]
        return self

    def _losses(self, x: Tensor) -> Tensor:
        losses = [self._loss(w, *own) for w, own in zip(x, self._data, strict=True)]
        for agent, loss in zip(self.placement.held, losses, strict=True):
            if not (isinstance(loss, Tensor) and loss.numel() == 1):
                got = f"shape {list(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
                raise InputError(
                    f"the loss must give a tensor of one number, and for agent {agent} gave {got}: "
                    "write it in torch, and take the mean or the sum over the rows"
                )
        return torch.stack([loss.reshape(()) for loss in losses])

    @torch.enable_grad()
    def _check_start(self) -> None:
        losses = self._losses(self.zeros().requires_grad_())
        if not losses.requires_grad:
            raise InputError("autograd finds no way from w to the loss: write it in torch alone")
        finite = self.gradients(self.zeros()).isfinite().all(1)
        if not finite.all():
            raise InputError(
                f"the loss of agent {self._first(~finite)} or its gradient is not finite at w = 0, "
                "where runs start: check its data, and that the loss is smooth there"
            )

    def _eigenvalues(self, x: Tensor) -> tuple[Tensor, Tensor]:
        multiply = self.hessians(x)

        def checked(v: Tensor) -> Tensor:
            product = multiply(v)
            finite = product.isfinite().all(1)
            if not finite.all():
                raise InputError(
                    f"the loss of agent {self._first(~finite)} has a second derivative that is "
                    "not finite: it must be smooth. For ‖w‖₁ use l1="
                )
            return product

        return extremes(checked, self.everywhere(probe(x)[0]), PRODUCTS)

    def _line_search(self, direction: Tensor) -> float:
        """How far the loss falls along `direction`."""

        def falls(length: float) -> bool:
            return bool(self.pooled(self.gradients, length * direction).dot(direction) < 0)

        if not direction.any():
            return 0.0
        fault, length = self.fault, 1.0
        while length < 2**60 and falls(2 * length):
            length *= 2
        while length > 2**-200 and not falls(length):
            length /= 2
        for finer in (2**0.5**power for power in range(1, 11)):
            length *= finer if falls(finer * length) else 1
        self.fault = fault  # These points were only tried.
        return length

    def _first(self, chosen: Tensor) -> int:
        return self.placement.held[int(chosen.int().argmax())]


class CustomShare(Share):
    """Its Hessian takes a product with each axis."""

    def __init__(self, problem: Custom) -> None:
        self._problem, self.start = problem, problem.zeros()[0]
        self.flat, self.has_hessian = self.start, problem.dimension <= MAX_HESSIAN
        self.may_run_off = problem.l2 == 0
        self.keeps_hessian = not self.may_run_off and problem.dimension > CHEAP_HESSIAN

    def opening(self) -> Sums:
        return self.at(self.start, self.start, self.has_hessian, 0.0)

    def at(self, w: Tensor, step: Tensor, hessian: bool, softness: float) -> Sums:
        problem, x = self._problem, self._problem.everywhere(w)
        sums = {"loss": problem.own_loss(w), "gradient": problem.gradients(x).sum(0)}
        if hessian:
            multiply, axes = problem.hessians(x), torch.eye(len(w)).to(w)
            sums["hessian"] = torch.stack([multiply(problem.everywhere(a)).sum(0) for a in axes])
        if self.may_run_off:  # Without scores, a step of a hundredth of w counts as one of 0.1.
            sums["movement"] = len(x) * 100 * step.dot(step) / w.dot(w).clamp(min=1e-300)
        return {name: own / problem.n for name, own in sums.items()}


def _derivative(outputs: Tensor, x: Tensor, weights: Tensor, **options: Any) -> Tensor:
    if not outputs.requires_grad:  # A linear loss has a constant gradient.
        return torch.zeros_like(x)
    return torch.autograd.grad(outputs, x, weights, materialize_grads=True, **options)[0]


def _like(origin: Tensor, value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = torch.tensor(value)
    if not isinstance(value, Tensor):
        return value
    return value.detach().to(origin if value.is_floating_point() else origin.device)
