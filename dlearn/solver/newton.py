"""Newton's method over exact sums, as a convex run that can stop after any sum and go on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.engine.stored_state import Rows
from dlearn.errors import InputError, check_number
from dlearn.mixing import Traffic
from dlearn.problems.newton.descent import Descent
from dlearn.problems.objective import Objective
from dlearn.solver.monitor import Metrics, Position
from dlearn.solver.run import check_problem
from dlearn.solver.tree import Tree
from dlearn.topology import Topology
from dlearn.transport.channel import Channel
from dlearn.transport.interface import DEFAULT_TIMEOUT


class Newton:
    """For `solve(..., algorithm=Newton)`: the pooled optimum in about ten exact sums.

    Each step sums the loss, the gradient and the Hessian up a tree of the graph's links, and the
    agent at its centre sends the next point down. Where a Hessian would be too large, the method
    is L-BFGS. It has no setting, and needs no scaling of the features. It is no torch optimizer.

    Args:
        problem: any of `dlearn.problems`, without l1.
        topology: undirected, and neither compressed nor losing messages. Its links may fail.
        tol: as in `solve`, which gives all of these.
        residual: whether to measure the distance from the pooled optimum. With several processes
            it never does, since that would double the traffic.
        timeout: seconds to wait for another process.

    >>> from dlearn import solve
    >>> from dlearn.problems import Ridge
    >>> line = Ridge([[[0.0]], [[1.0]], [[2.0]]], [[1.0], [3.0], [5.0]], l2=0)
    >>> result = solve(line, Topology.path(3), algorithm=Newton)
    >>> result.x[0].round(decimals=4).tolist(), result.steps
    ([2.0, 1.0], 2)
    """

    method = "Newton"

    def __init__(
        self,
        problem: Objective,
        topology: Topology,
        *,
        tol: float = 1e-8,
        residual: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        if not isinstance(problem, Objective):
            raise TypeError(
                "Newton is no torch optimizer: give it to solve(problem, topology, "
                "algorithm=Newton), with a problem from dlearn.problems"
            )
        _check_network(topology)
        check_problem(problem, topology)
        share, transport = problem.share(), problem.placement.transport
        if problem.l1 or share is None:
            lack = "l1 is not smooth" if problem.l1 else f"{type(problem).__name__} gives none"
            raise InputError(
                f"Newton needs sums of a smooth objective, and {lack}. Use FastATCDIGing "
                "(algorithm=fast_atc_diging)."
            )
        tol = check_number("tol", tol)
        graph = f"{topology.n} agents with weights {topology.network.fingerprint}"
        transport.agree({"the graph": graph, "the algorithm": self.method})
        self.objective, self.topology, self.traffic, self.step = problem, topology, Traffic(), 0
        self.uses_hessian = share.has_hessian
        self._optimum = problem.optimum() if residual and transport.size == 1 else None
        self._tree = Tree(topology.network, Channel(problem.placement, timeout), self.traffic)
        self._descent = Descent(share, self._tree, tol)

    @property
    def status(self) -> str | None:
        """None while it runs."""
        return self._descent.order.status

    @property
    def step_sizes(self) -> Tensor:
        """Each step is first tried in full."""
        return torch.ones(self.topology.n, dtype=torch.float64)

    @property
    def position(self) -> Position:
        return Position(self._descent.answer, 0.0)

    @property
    def runaway(self) -> Tensor | None:
        """The direction in which the loss falls for ever, if it does."""
        return self._descent.runaway

    def answer(self) -> Tensor:
        """The same row for each agent here."""
        return self.objective.everywhere(self._descent.answer)

    def advance(self, until: int) -> None:
        """Sum on to step `until`, unless the run ends sooner."""
        with torch.no_grad(), np.errstate(all="ignore"):  # A step that overflows is refused.
            while self.status is None and self.step < until:
                self._descent.take_sum()
                self.step += 1
                if self.status == "converged":
                    self.objective.check(self.answer())

    def measure(self) -> Metrics:
        """Once a sum has been taken, this sends nothing."""
        order = self._descent.order
        return {
            "step": self.step,
            "gossip_rounds": self.traffic.rounds,
            "bytes_sent": self.traffic.bytes_sent,
            "residual": self.position.residual(self._optimum),
            "loss": order.loss if self._descent.has_summed else self.objective.loss(order.point),
            "gradient_norm": order.gradient_norm,
            "consensus_error": 0.0,
            "tracking_error": None,
        }

    def save(self) -> tuple[Rows, dict[str, Any]]:
        """What belongs to each agent here, and the rest, which all ranks share."""
        descent, search = self._descent.state_dicts()
        held = self.objective.placement.held
        searches = [search if agent == self._tree.root else None for agent in held]
        counts = [self.step, self.traffic.rounds, self.traffic.bytes_sent]
        return {"x": self.answer(), "search": searches}, {"counts": counts, "descent": descent}

    def restore(self, rows: Rows, shared: dict[str, Any]) -> None:
        self.start_from(rows["x"], shared)
        self._descent.load_state_dicts(shared["descent"], next(filter(None, rows["search"]), None))

    def start_from(self, x: Tensor, shared: dict[str, Any]) -> None:
        """Count on from another run's saved state. Its own first guess is as good as x."""
        self.step, self.traffic.rounds, self.traffic.bytes_sent = shared["counts"]


def check_no_steps(lr: Any, lr_spread: float, lr_redraw: bool) -> None:
    if not (isinstance(lr, str) and lr == "auto") or lr_spread or lr_redraw:
        raise InputError(
            "Newton finds the length of each step itself: leave lr, lr_spread and lr_redraw unset, "
            "or use ATCDIGing (algorithm=atc_diging)."
        )


def _check_network(topology: Topology) -> None:
    if not isinstance(topology, Topology):
        raise TypeError(f"topology must be a dlearn.Topology, got {type(topology).__name__}")
    network = topology.network
    if not network.symmetric:
        raise InputError(
            f"Newton's sums go both ways along a link, and {topology} is directed. Use PushDIGing "
            "(algorithm=push_diging)."
        )
    if network.bits or network.faults:
        harm = "compresses its messages" if network.bits else "loses or delays messages"
        raise InputError(
            f"Newton needs exact sums, and {topology} {harm}. Use ATCDIGing (algorithm=atc_diging)."
        )
