"""Applies a network to the agents' rows, in one process or across several."""

from dlearn.mixing.chebyshev import ChebyshevRounds
from dlearn.mixing.local import LocalGossip
from dlearn.mixing.mixer import Mixer, Traffic
from dlearn.mixing.remote import RemoteGossip
from dlearn.ranks.wire import Wire
from dlearn.topology.network import Network

__all__ = ["Mixer", "Traffic", "build_mixer"]


def build_mixer(network: Network, traffic: Traffic, wire: Wire | None = None) -> Mixer:
    """Stack the layers that `network` asks for. Without a `wire`, all agents are here."""
    mixer: Mixer
    if wire is None or wire.placement.ranks.size == 1:
        mixer = LocalGossip(network, traffic)
    else:
        mixer = RemoteGossip(network, traffic, wire)
    if network.chebyshev:
        mixer = ChebyshevRounds(mixer, network.chebyshev)
    return mixer
