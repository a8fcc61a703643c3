"""Which agents this process holds, and the mixer that reaches the others."""

from itertools import accumulate
from typing import Any

import torch.distributed as dist

from dlearn.errors import InputError
from dlearn.mixing.distributed import DistributedMixer
from dlearn.mixing.mixer import Mixer
from dlearn.ranks import Ranks
from dlearn.topology import Topology


def place(
    count: int,
    topology: Topology,
    group: dist.ProcessGroup | None,
    timeout: float,
    facts: dict[str, Any],
) -> tuple[Ranks, range, Mixer]:
    """Find the place of a process with `count` agents. All ranks must state the same `facts`."""
    n, network = topology.n, topology._network
    if count == n and group is None:
        return Ranks(), range(n), Mixer(network)
    if count > n or not (dist.is_available() and dist.is_initialized()):
        hint = (
            " Pass a list with one model per agent, or an AgentStack; or start "
            "torch.distributed, so that other ranks hold the rest."
        )
        raise InputError(
            f"the topology has {n} agents, but params holds {count}.{hint if count < n else ''}"
        )
    ranks = Ranks(group or dist.group.WORLD)
    ranks.agree({"the graph": f"{n} agents with weights {network.fingerprint}", **facts})
    counts = ranks.gather(count)
    if sum(counts) != n:
        raise InputError(f"the topology has {n} agents, but the ranks hold {counts}")
    if ranks.size == 1:
        return ranks, range(n), Mixer(network)
    bounds = [0, *accumulate(counts)]
    held = range(bounds[ranks.rank], bounds[ranks.rank + 1])
    return ranks, held, DistributedMixer(network, ranks, bounds, timeout)
