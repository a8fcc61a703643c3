"""Graphs, their mixing weights and their spectra."""

from dlearn.topology.topology import Topology

__all__ = ["Topology"]
