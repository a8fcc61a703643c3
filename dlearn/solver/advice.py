"""What to tell the user of a run that did not converge."""

from typing import Any

from dlearn.optim import DGD
from dlearn.solver.run import ConvexRun
from dlearn.topology import Topology

SLOW_GAP = 0.02


def advice(run: ConvexRun, status: str, lr: Any, tol: float) -> str | None:
    """The cause and the remedy, if the run diverged or ran out of steps short of `tol`."""
    mode = lr if isinstance(lr, str) else None
    if status == "diverged":
        largest = run.step_sizes.max()
        return (
            f"The run diverged at step {run.step}: steps of up to {largest:.3g} are too large. "
            f"Use {'' if mode == 'auto' else 'lr=auto, or '}a much smaller lr."
        )
    if status != "max_steps" or tol == 0:
        return None
    if isinstance(run.engine.algorithm, DGD):
        remedy = "DGD stalls near the optimum; ATC-DIGing reaches it."
    else:
        remedy = "Raise steps." if mode == "auto" else "Raise steps, or use lr=auto."
    sentences = [f"The run has not converged in {run.step} steps.", remedy]
    return " ".join(filter(None, [*sentences, slow_graph(run.engine.topology)]))


def slow_graph(topology: Topology) -> str | None:
    """The setting that helps, if the graph is what makes runs slow."""
    gap, network = 1 - topology.delta, topology.network
    if gap >= SLOW_GAP:
        return None
    if network.static and network.symmetric:
        remedy = "topology.accelerate=auto (in Python, .accelerated()) takes far fewer steps"
    else:
        remedy = "a better-connected one, such as topology=exponential, takes far fewer steps"
    return f"The graph mixes slowly (1 - delta = {gap:.2g}): {remedy}."
