"""Applies a network to the agents' rows, in one process or across several."""

from dlearn.mixing.chebyshev import ChebyshevRounds
from dlearn.mixing.compressed import CompressedGossip
from dlearn.mixing.faulty import FaultyGossip
from dlearn.mixing.local import CollapsedGossip, LocalGossip
from dlearn.mixing.mixer import Mixer, Traffic
from dlearn.mixing.remote import RemoteGossip
from dlearn.mixing.repeated import RepeatedRounds
from dlearn.topology.network import Network
from dlearn.transport.channel import Channel

__all__ = ["Mixer", "Traffic", "build_mixer"]

MAX_COLLAPSED = 128  # agents


def build_mixer(network: Network, traffic: Traffic, channel: Channel) -> Mixer:
    """Stack the layers that `network` asks for."""
    mixer: Mixer
    if network.faults:
        mixer = FaultyGossip(network, network.faults, traffic, channel)
    elif network.bits:
        mixer = CompressedGossip(network, traffic, channel)
    elif channel.placement.transport.size == 1:
        if network.chebyshev and network.n <= MAX_COLLAPSED:
            return CollapsedGossip(network, traffic)
        mixer = LocalGossip(network, traffic)
    else:
        mixer = RemoteGossip(network, traffic, channel)
    if network.chebyshev:
        mixer = ChebyshevRounds(mixer, network.chebyshev)
    if network.repeats > 1:
        mixer = RepeatedRounds(mixer, network.repeats)
    return mixer
