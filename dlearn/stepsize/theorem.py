"""`lr="theorem"`: the step that the paper's theorem guarantees."""

from scipy import optimize

from dlearn.errors import InputError
from dlearn.problems.objective import Objective
from dlearn.theory import guarantee
from dlearn.topology import Topology

NO_BOUND = "the theorem needs a bound on the curvature, and this loss has none"


def outside_theorem(topology: Topology) -> str | None:
    """Why the theorem says nothing of this network, if so."""
    network = topology.network
    if network.faults:
        return "the theorem needs every message to arrive, and at once"
    if not network.static:
        return "the theorem needs a graph that does not change"
    if not network.symmetric:
        return "the theorem needs an undirected graph"
    return None


def theorem_step(problem: Objective, topology: Topology) -> float:
    """The equal step with the best guaranteed rate."""
    L, mu = (problem.placement.everyone(bound).numpy() for bound in (problem.L, problem.mu))
    limit = guarantee(L, mu, topology.delta, 1.0)
    reason = outside_theorem(topology) if problem.has_global_bound else NO_BOUND
    if reason is None and not limit.max_step:
        reason = limit.reason
    if reason:
        raise InputError(f"lr=theorem cannot be used, since {reason}. Use lr=auto.")

    def slowness(share: float) -> float:
        return guarantee(L, mu, topology.delta, share * limit.max_step).rate or 1.0

    best = optimize.minimize_scalar(slowness, bounds=(1e-3, 1 - 1e-6), method="bounded")
    return float(best.x) * limit.max_step
