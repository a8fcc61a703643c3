"""Descent: Newton's method as every process sees it. Sums go up, and the next point comes down."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from dlearn.problems.newton.search import Order, Search
from dlearn.problems.newton.share import Share, packed, unpacked
from dlearn.transport import Transport

MAX_SUMS = 500  # for the pooled optimum


class Route(Protocol):
    """One process decides, so that machines which round differently cannot disagree."""

    decides: bool

    def up(self, values: Tensor) -> Tensor:
        """Where it is decided, the sum over all processes."""

    def down(self, values: Tensor) -> Tensor:
        """The values of the process that decides."""


class Collectives:
    """The route of a problem that has no graph."""

    def __init__(self, transport: Transport) -> None:
        self.decides, self.up = transport.rank == 0, transport.sum

    def down(self, values: Tensor) -> Tensor:
        return self.up(values if self.decides else torch.zeros_like(values))


class Descent:
    def __init__(self, share: Share, route: Route, tol: float) -> None:
        self._plain = self._share = share
        self._route, self._tol = route, tol
        self._centre: Tensor | None = None
        self._search: Search | None = None
        self._is_open = False
        self._x = share.start
        self.order = Order(share.start, torch.nan, 1.0)

    @property
    def has_summed(self) -> bool:
        return self._is_open or self._centre is not None or self.order.status is not None

    @property
    def answer(self) -> Tensor:
        """A run that has converged takes its last step unseen, which doubles its correct digits."""
        return self._share.uncentred(
            self.order.point if self.order.status == "converged" else self._x
        )

    @property
    def runaway(self) -> Tensor | None:
        """The direction in which the loss falls for ever, if it does."""
        if self.order.status != "no_optimum":
            return None
        return self._share.uncentred(self.order.point - self._x)

    @property
    def is_unique(self) -> bool:
        """Where it is decided: whether no direction but the flat one was left out."""
        basis = self._search.inverse.basis if self._search else None
        return basis is None or basis.shape[1] + bool(self._share.flat.any()) >= len(basis)

    def take_sum(self) -> None:
        share, trial, order = self._share, self.order.point, self.order
        if self._is_open:
            own = share.at(trial, trial - self._x, order.hessian, order.softness)
        else:
            own = share.opening()
        total = self._route.up(packed(own))
        if self._route.decides:
            sums = unpacked(total, own)
            if self._search:
                order = self._search.judge(share, sums, self._x, trial, self._tol)
            else:
                self._search, order = Search.open(share, sums, self._centre, self._tol)
        order = Order.unpacked(self._route.down(order.packed()))
        if order.recentre:
            self._recentre(order.point.view(share.outputs, -1)[0])
            order = order._replace(point=trial)
        if order.accepted:
            self._x, self._is_open = trial, True
        self.order = order

    def state_dicts(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """What all processes know, and what only the one that decides does."""
        shared = {
            "x": self._x,
            "order": self.order.packed(),
            "centre": self._centre,
            "is_open": self._is_open,
            "tol": self._tol,
        }
        return shared, self._search.state_dict() if self._search else None

    def load_state_dicts(self, shared: dict[str, Any], search: dict[str, Any] | None) -> None:
        shared, search = _moved([shared, search], self._x.device)
        self._x, self._is_open = shared["x"], shared["is_open"]
        self.order = Order.unpacked(shared["order"])
        if self.order.status == "converged" and shared["tol"] != self._tol:
            self.order = self.order._replace(status=None)
        if shared["centre"] is not None:
            self._recentre(shared["centre"])
        self._search = Search.from_state_dict(search) if search else None

    def _recentre(self, centre: Tensor) -> None:
        self._centre, self._share = centre, self._plain.centred(centre)


class Outcome(NamedTuple):
    optimum: Tensor | None  # None if there is none, or more than one
    runaway: Tensor | None


def descend(share: Share, transport: Transport) -> Outcome:
    """To full precision, by collective calls."""
    descent = Descent(share, Collectives(transport), tol=1e-13)
    for _ in range(MAX_SUMS):
        descent.take_sum()
        if descent.order.status:
            break
    is_single = descent.order.status == "converged"
    if is_single and share.may_alias:
        is_single = transport.gather(descent.is_unique)[0]
    return Outcome(descent.answer if is_single else None, descent.runaway)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {name: _moved(one, device) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_moved(one, device) for one in value)
    return value.to(device) if isinstance(value, Tensor) else value
