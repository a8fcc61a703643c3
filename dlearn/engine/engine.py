"""Engine: the clock, the state matrices and the mixer. (x, g) goes in, and x comes out."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from dlearn.engine import stored_state
from dlearn.engine.algorithm import Algorithm
from dlearn.engine.stored_state import Rows
from dlearn.mixing import Traffic, build_mixer
from dlearn.mixing.relay import Relay
from dlearn.tensors import wide_sum
from dlearn.topology import Topology
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel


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


class LocalStep(Protocol):
    """Takes the place of x − lr·direction."""

    def step(self, x: Tensor, direction: Tensor, finished: list[int]) -> Tensor: ...

    def snapshot(self) -> Rows: ...

    def restore(self, saved: Rows) -> None: ...


class Engine:
    """Runs one algorithm. It does not know where x and g live, nor where g came from.

    `state` has parts from `stored_state.PER_AGENT`, whose entries have a row per agent here, and
    "progress", which all ranks share.
    """

    settings: Settings
    subject = "(0,)"  # says which parameters the columns hold
    # What `Algorithm.descend` does beyond x − lr·direction.
    max_grad_norm: float | None = None
    whole_norms: Callable[[Tensor], Tensor] | None = None  # where a row is only a model's shard
    local_step: LocalStep | None = None
    prox: Callable[[Tensor, Tensor], Tensor] | None = None  # (rows, lr) -> rows, in place

    def __init__(self, algorithm: Algorithm, topology: Topology, channel: Channel) -> None:
        graph = f"{topology.n} agents with weights {topology.network.fingerprint}"
        channel.placement.transport.agree(
            {"the graph": graph, "the algorithm": type(algorithm).__name__}
        )
        self.algorithm, self.topology, self.traffic = algorithm, topology, Traffic()
        self.state: dict[Any, Any] = defaultdict(dict)
        self.state["progress"]["step"] = 0
        self.connect(topology.network, channel)
        algorithm.run_on(self)

    def connect(self, network: Network, channel: Channel) -> None:
        """Mix over this network from now on."""
        self.network = self.algorithm.network_for(network)
        self.channel, self.placement = channel, channel.placement
        self.mixer = build_mixer(self.network, self.traffic, channel)
        self.relay = Relay(network, channel)

    @property
    def clock(self) -> int:
        """k: the steps taken, and the index of the weights that the next one uses."""
        return self.state["progress"]["step"]

    @property
    def steps_taken(self) -> int:
        return self.state["progress"].get("step", 0)

    def finished_rows(self) -> list[int]:
        """The agents here that sit the next step out."""
        return []

    def set_steps(self, steps: Tensor, like: Tensor) -> None:
        """Step with these sizes, one for each agent of the job, and with no other options."""
        self.algorithm.check_steps(steps)
        own = self.placement.own(steps)[:, None]
        self.settings = Settings(own.to(like), steps.max().to(like))

    def set_momentum(self, momentum: float) -> None:
        self.settings.momentum = momentum

    def advance(self, x: Tensor, g: Tensor) -> Tensor:
        """x_{k+1}, from x_k and g_k."""
        state, g = self.state, self._followed(x, g)
        self.begin_step()
        x = self.algorithm.update(x, g, self.settings.lr, state["algorithm"])
        state["progress"]["step"] += 1
        return x

    def begin_step(self) -> None:
        progress = self.state["progress"]
        if self.network.faults or "mixed by" in progress:
            self._settle_old_messages()
        self.mixer.begin(progress["step"], self.subject)

    def clip_factors(self, direction: Tensor) -> Tensor | None:
        """What `max_grad_norm` multiplies each row by."""
        if self.max_grad_norm is None:
            return None
        norms = direction.norm(dim=1, keepdim=True)
        if self.whole_norms:
            norms = self.whole_norms(norms)
        return (self.max_grad_norm / (norms + 1e-6)).clamp_(max=1)

    def answer(self, x: Tensor) -> Tensor:
        """The agents' estimates of the optimum, when their parameters are x."""
        if not self.algorithm.extrapolates:
            return x
        return self.algorithm.answer(x, self.state["algorithm"])

    def rebalance(self) -> None:
        """Make the sum that the algorithm conserves exact again. Every rank must call it."""
        state, conserved = self.state["algorithm"], self.algorithm.conserved
        if conserved and conserved[0] in state:
            self.mixer.write_off()
            # In pieces, since the sums in float64 would outgrow a large model.
            width = max(state[conserved[0]].shape[-1] // 32 + 1, 2**16)
            pieces = (state[name].split(width, dim=-1) for name in conserved)
            for rows, *target in zip(*pieces, strict=True):
                excess = wide_sum(rows)
                if target:
                    excess -= wide_sum(target[0])
                excess = self.relay.reduce(self.clock, excess, torch.add, "sum")
                rows.sub_((excess / self.placement.n).to(rows.dtype).to(rows.device))

    def skip_step(self) -> None:
        """Count a step that other ranks have taken, and that this one no longer can."""
        self.state["progress"]["step"] += 1

    def start_afresh(self) -> None:
        """The algorithm's next step is its first, whatever state it was left in."""
        dormant = self.state["dormant"]
        kept = {name: rows for name, rows in dormant.items() if not name.startswith("algorithm")}
        self.state.update(algorithm={}, audit={}, dormant=kept)
        self.mixer.write_off()

    def progress_to_hand_over(self) -> dict[str, Any]:
        return self.state["progress"]

    def take_over_progress(self, progress: dict[str, Any]) -> None:
        """For a site that comes back, with what another one has handed over."""
        self.state["progress"].update(progress)
        self.start_afresh()

    def snapshot(self) -> Rows:
        """A copy of everything that the next step reads."""
        return stored_state.copied(stored_state.rows_of(self._whole_state()))

    def restore(self, snapshot: Rows) -> None:
        """Go back to a snapshot. The clock and the traffic run on."""
        self._take_over(stored_state.parts_of(stored_state.copied(snapshot)))

    def state_dict(self, identity: dict[str, Any] | None = None) -> dict[str, Any]:
        """Not a copy: the next step changes its matrices. `identity` adds to the engine's own."""
        whole = {**self._identity(), **(identity or {})}
        return {"state": stored_state.pack(self._whole_state(), whole, self.traffic)}

    def check_saved(self, state: dict[str, Any], identity: dict[str, Any] | None = None) -> None:
        stored_state.check(state, {**self._identity(), **(identity or {})})

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Take over the saved matrices, without a copy."""
        state = dict(saved["state"])
        self.check_saved(state)
        self.count_on_from(saved)
        del state["header"]
        for part in self._parts():
            del self.state[part]
        self._take_over(state)

    def count_on_from(self, saved: dict[str, Any]) -> None:
        """Take the clock and the traffic of a saved state, and nothing else."""
        header = saved["state"]["header"]
        self.traffic.rounds, self.traffic.bytes_sent = header["gossip_rounds"], header["bytes_sent"]
        self.state["progress"]["step"] = saved["state"]["progress"]["step"]

    def _followed(self, x: Tensor, g: Tensor) -> Tensor:
        """What the algorithm gets in place of g, after weight decay and momentum."""
        settings = self.settings
        if settings.weight_decay is not None:
            g = g.addcmul(settings.weight_decay, x)
        if settings.momentum is not None and not self.algorithm.extrapolates:
            memory = self.state["momentum"]
            if memory:
                g = (memory["m"] * settings.momentum).add_(g)
                if finished := self.finished_rows():
                    g[finished] = memory["m"][finished]
            memory["m"] = g
        return g

    def _settle_old_messages(self) -> None:
        """What was in flight on another network, or for other parameters, will never arrive."""
        progress, now = self.state["progress"], f"{self.network.fingerprint} {self.subject}"
        if progress.get("mixed by", now) != now:
            if self.algorithm.conserved:
                self.rebalance()
            else:
                self.start_afresh()
        progress["mixed by"] = now

    def _parts(self) -> dict[str, Any]:
        """A torch optimizer that shares `state` may also key entries by parameter."""
        return {part: value for part, value in self.state.items() if isinstance(part, str)}

    def _whole_state(self) -> dict[str, Any]:
        local = self.local_step.snapshot() if self.local_step else {}
        return {**self._parts(), "mixer": self.mixer.snapshot(), "local": local}

    def _take_over(self, parts: dict[str, Any]) -> None:
        self.mixer.restore(parts.pop("mixer", {}))
        local = parts.pop("local", {})
        if self.local_step:
            self.local_step.restore(local)
        self.state.update(parts)

    def _identity(self) -> dict[str, Any]:
        held = self.placement.held
        return {
            "algorithm": type(self.algorithm).__name__,
            "number of agents": self.placement.n,
            "agents held": [held.start, held.stop - 1],
        }
