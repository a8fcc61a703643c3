"""Applies a network to the agents' rows, in one process or across several."""

from dlearn.mixing.chebyshev import ChebyshevRounds
from dlearn.mixing.compressed import CompressedGossip
from dlearn.mixing.local import CollapsedGossip, LocalGossip
from dlearn.mixing.mixer import Mixer, Traffic
from dlearn.mixing.remote import RemoteGossip
from dlearn.mixing.repeated import RepeatedRounds
from dlearn.ranks.wire import Wire
from dlearn.topology.network import Network

__all__ = ["Mixer", "Traffic", "build_mixer"]

MAX_COLLAPSED = 128  # agents


def build_mixer(network: Network, traffic: Traffic, wire: Wire) -> Mixer:
    """Stack the layers that `network` asks for."""
    mixer: Mixer
    if network.bits:
        mixer = CompressedGossip(network, traffic, wire)
    elif wire.placement.ranks.size == 1:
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
