"""Graphs and weight matrices from files."""

from dlearn.topology.files.formats import read_graph
from dlearn.topology.files.loading import load

__all__ = ["load", "read_graph"]
