"""The sampling covariance of an unpenalised linear model's estimates, from one more sum."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.problems import Huber, Ridge
from dlearn.problems.linear import Problem
from dlearn.problems.newton.curvature import far_centre, split_directions, without_constants
from dlearn.problems.newton.search import FAR
from dlearn.problems.newton.share import MAX_HESSIAN, packed, unpacked
from dlearn.problems.objective import Objective

# A contrast with more than this share of its length in the null space cannot be estimated.
IN_NULL_SPACE = 1e-6
ROUNDING = 1e-13  # Residuals this share of the fitted values say nothing of the noise.
MAX_DISTANCE = 0.01  # standard errors from the optimum, within which a run has reached it


@dataclass(frozen=True)
class Uncertainty:
    """Of any contrasts C·w. Those that the data does not determine are aliased."""

    basis: Tensor  # [parameters, rank], in which the two covariances are given
    classical: Tensor  # NaN where the rows leave nothing to estimate it from
    robust: Tensor  # the sandwich, HC0
    axes: Tensor  # [parameters, parameters]: columns of one size, in which `null` is given
    null: Tensor
    freedom: int | None  # of the t distribution; None for the normal one
    distance: float  # from the optimum, in standard errors

    def aliased(self, contrasts: Tensor) -> Tensor:
        scaled = contrasts @ self.axes
        return (scaled @ self.null).norm(dim=1) > IN_NULL_SPACE * scaled.norm(dim=1)

    def covariance(self, contrasts: Tensor, robust: bool) -> Tensor:
        """With NaN in the rows and columns of those that are aliased."""
        parts = (contrasts @ self.basis).masked_fill_(self.aliased(contrasts)[:, None], math.nan)
        return parts @ (self.robust if robust else self.classical) @ parts.T


def obstacle(problem: Objective) -> str | None:
    """Why the problem has no covariance, wherever a run ends."""
    if not isinstance(problem, Problem):
        return "a loss of your own need not be a likelihood, and has no rows to vary"
    if problem.l1 or problem.l2:
        return "a penalty shrinks the estimates towards zero, so that the usual ones would mislead"
    if problem.dimension > MAX_HESSIAN:
        return f"the model has more than {MAX_HESSIAN:,} parameters"
    return None


def uncertainty(problem: Problem, w: Tensor) -> Uncertainty:
    """At w, from the exact Hessian in float64. Every rank must call it."""
    share, transport = problem.share(), problem.placement.transport
    w, centre = w.to(share.start), None

    def summed(point: Tensor) -> dict[str, Tensor]:
        own = share.information(point)
        return unpacked(transport.sum(packed(own)), own)

    sums = summed(w)
    if share.intercept and (far := far_centre(sums["moments"][0] / share.rows, FAR)).any():
        share, centre = share.centred(far), far
        w = share.from_uncentred(w)
        sums = summed(w)
    first = without_constants(sums["first_hessian"], sums["moments"][0] / share.rows, centre)
    basis, scale, null = split_directions(first, share.rows)
    # Where the Hessian has no inverse, as with too few rows inside Huber's threshold, this is NaN.
    factor, failed = torch.linalg.cholesky_ex(basis.T @ sums["hessian"] @ basis)
    inverse = factor * math.nan if failed else torch.cholesky_inverse(factor)
    classical, robust = inverse, inverse @ basis.T @ sums["scatter"] @ basis @ inverse
    rank, gradient, variance = basis.shape[1], sums["gradient"] @ basis, 1.0
    if isinstance(problem, Ridge | Huber):
        freedom = share.rows - rank
        squares = sums["squared_slopes"].item()
        is_perfect = freedom <= 0 or squares <= ROUNDING**2 * (w @ sums["hessian"] @ w).item()
        variance = math.nan if is_perfect else squares / freedom
        # Huber's formula, with his correction for few rows. For least squares `inside` is 1.
        inside = sums["curvature"].item() / share.rows or math.nan
        correction = 1 + rank / share.rows * (1 - inside) / inside
        classical = torch.eye(rank).to(inverse) * variance * (correction / inside) ** 2
    return Uncertainty(
        basis=share.uncentred(basis.T).T,
        classical=classical,
        robust=robust if math.isfinite(variance) else robust * math.nan,
        axes=share.uncentred(scale.diag()).T,
        null=null,
        freedom=share.rows - rank if isinstance(problem, Ridge) else None,
        distance=((gradient @ inverse @ gradient) / variance).sqrt().item(),
    )


def covariance_of(problem: Objective, x: Tensor, status: str, robust: bool) -> Tensor:
    reason = obstacle(problem)
    if reason is None and status != "converged":
        reason = f"the run has not converged: its status is {status!r}"
    if reason:
        remedy = " Set l2=0 and l1=0." if problem.rows and (problem.l1 or problem.l2) else ""
        raise InputError(f"there are no standard errors, since {reason}.{remedy}")
    assert isinstance(problem, Problem)
    found = uncertainty(problem, problem.placement.mean(x))
    if found.distance > MAX_DISTANCE:
        raise InputError(
            f"there are no standard errors, since the run stopped {found.distance:.2g} of them "
            "short of the optimum. Lower tol, or use algorithm=Newton."
        )
    contrasts, outputs = torch.eye(problem.dimension).to(x), problem.outputs
    if outputs > 1:  # Only the differences between classes are determined.
        contrasts = contrasts - contrasts[: problem.dimension // outputs].repeat(outputs, 1)
    return found.covariance(contrasts, robust)
