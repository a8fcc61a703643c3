"""Applies a network to the agents' rows, in one process or across several."""

from dlearn.mixing.chebyshev import ChebyshevRounds
from dlearn.mixing.local import CollapsedGossip, LocalGossip
from dlearn.mixing.mixer import Mixer, Traffic
from dlearn.mixing.remote import RemoteGossip
from dlearn.mixing.repeated import RepeatedRounds
from dlearn.ranks.wire import Wire
from dlearn.topology.network import Network

__all__ = ["Mixer", "Traffic", "build_mixer"]

MAX_COLLAPSED = 128  # agents


def build_mixer(network: Network, traffic: Traffic, wire: Wire | None = None) -> Mixer:
    """Stack the layers that `network` asks for. Without a `wire`, all agents are here."""
    mixer: Mixer
    if wire is None or wire.placement.ranks.size == 1:
        if network.chebyshev and network.n <= MAX_COLLAPSED:
            return CollapsedGossip(network, traffic)
        mixer = LocalGossip(network, traffic)
    else:
        mixer = RemoteGossip(network, traffic, wire)
    if network.chebyshev:
        mixer = ChebyshevRounds(mixer, network.chebyshev)
    if network.repeats > 1:
        mixer = RepeatedRounds(mixer, network.repeats)
    return mixer
