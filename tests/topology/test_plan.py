"""From the command's `topology` settings to a `Topology`."""

import networkx as nx
import pytest
import yaml
from support import ROOT

from dlearn import Topology
from dlearn.experiment.settings.topologies import TopologyPlan

DEFAULTS = {**yaml.safe_load((ROOT / "conf" / "config.yaml").read_text())["topology"], "seed": 3}


@pytest.mark.parametrize("name", ["ring", "file", "sequence"])
def test_a_given_graph_replaces_the_named_one_and_keeps_the_other_settings(name):
    graph = nx.Graph([("chur", "bern"), ("bern", "basel")])
    settings = {**DEFAULTS, "name": name, "weights": "lazy_metropolis", "accelerate": 2, "bits": 8}
    plan = TopologyPlan(settings, graph)
    built, expected = plan.build(3), Topology(graph, "lazy_metropolis").accelerated(2).compressed(8)
    assert plan.nodes == built.nodes == ["basel", "bern", "chur"]
    assert built.network.fingerprint == expected.network.fingerprint
