"""Poisson regression, for counts and rates."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.problems import shards
from dlearn.problems.lanczos import extremes, probe
from dlearn.problems.linear import Operator, Problem
from dlearn.transport import Processes

MAX_OFFSET = 50  # an exposure of 5e21
PRODUCTS = 12  # for one look at the Hessians


class Poisson(Problem):
    """A count y with the mean m = exp(score + offset) has the loss m − y + y·ln(y/m).

    Args:
        features: one [rows, features] array per agent, dense or sparse, in a list or stacked.
        targets: one [rows] array per agent, none of them negative.
        l2, l1: the weights of (l2/2)·‖w‖² and l1·‖w‖₁, beside the mean loss of all agents' rows.
        intercept: whether to fit one. It comes last in w, and has no penalty.
        offsets: like `targets`: the logarithm of each row's exposure, such as its years at risk.
        process_group: if given, these are only this rank's agents.

    >>> from dlearn import Newton, Topology, solve
    >>> treated, falls, log_years = [[[0.0]], [[1.0]]], [[8], [6]], [[0.0], [math.log(3)]]
    >>> rates = Poisson(treated, falls, l2=0, offsets=log_years)
    >>> solve(rates, Topology.path(2), algorithm=Newton).x[0].exp().round(decimals=4).tolist()
    [0.25, 8.0]
    """

    has_global_bound = False
    _levels_off = True
    _extra_targets = 1  # the offset

    def __init__(
        self,
        features: Any,
        targets: Any,
        l2: float = 0.01,
        intercept: bool = True,
        *,
        offsets: Any = None,
        l1: float = 0.0,
        process_group: Processes = None,
    ) -> None:
        self._offsets = offsets
        super().__init__(features, targets, l2, intercept, l1=l1, process_group=process_group)
        del self._offsets

    @cached_property
    def L(self) -> Tensor:
        """It holds while no row's mean is far above both its count and its first mean."""

        def bend(scores: Tensor, targets: Tensor) -> Operator:
            return torch.maximum(_means(scores, targets), targets[:, :1]).mul

        x = self.start()
        return extremes(self._products(x, bend), self.everywhere(probe(x)[0]), PRODUCTS)[1]

    def start(self) -> Tensor:
        """At the overall rate. Far from it, the curvature is off by as much as the rate is."""
        x = self.zeros()
        if self.intercept:
            x[:, -1] = self._log_rate
        return x

    def _checked(self, targets: Tensor, sizes: Tensor) -> Tensor:
        if targets.min() < 0:
            raise InputError(
                "Poisson needs counts, and some targets are below 0. Use Ridge (problem=ridge) "
                "for a quantity that can be negative."
            )
        offsets = torch.zeros_like(targets)
        if self._offsets is not None:
            offsets = shards.read_offsets(self._offsets, sizes).to(targets)
        if offsets.abs().max() > MAX_OFFSET:
            raise InputError(
                f"an offset lies beyond ±{MAX_OFFSET}, but offsets are on the log scale: give "
                "the logarithm of the exposure"
            )
        return torch.stack([targets, offsets], dim=1)

    def _encode(self, targets: Tensor) -> Tensor:
        own = targets[:, 0].sum().item(), targets[:, 1].exp().sum().item()
        events, exposure = self.placement.transport.totals(*own)
        if self.intercept and events == 0:
            raise InputError("every count is 0, so the intercept would run off to infinity")
        self._log_rate = math.log(events / exposure) if events else 0.0
        return targets

    def _suited_scores(self, targets: Tensor) -> Tensor:
        return (targets[:, :1] + 0.1).log_() - targets[:, 1:]

    def _losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        counts, log_means = targets[:, 0], scores[:, 0] + targets[:, 1]
        excess = log_means - counts.log()  # This form loses no digits to large counts.
        return torch.where(counts > 0, counts * (excess.expm1() - excess), log_means.exp())

    def _slopes(self, scores: Tensor, targets: Tensor) -> Tensor:
        return _means(scores, targets).sub_(targets[:, :1])

    def _bend(self, scores: Tensor, targets: Tensor) -> Operator:
        return _means(scores, targets).mul


def _means(scores: Tensor, targets: Tensor) -> Tensor:
    return (scores + targets[:, 1:]).exp_()
