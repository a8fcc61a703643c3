"""From the `topology` settings to a `Topology`."""

import inspect
from pathlib import Path
from typing import Any

import networkx as nx

from dlearn.errors import InputError, check_count
from dlearn.experiment.settings.config import Config
from dlearn.topology import Topology, families
from dlearn.topology.files import read_graph
from dlearn.topology.links import sorted_nodes

FAMILIES = (
    *("ring", "path", "star", "complete", "grid", "torus", "hypercube", "exponential"),
    *("one_peer_exponential", "erdos_renyi", "random_regular", "small_world", "geometric"),
)


class TopologyPlan:
    """Graph files fix the agents, and are read first. Other graphs wait for the data's count.

    A `given` graph fixes them too, and takes the place of the one that the settings name.
    """

    def __init__(self, settings: Config, given: nx.Graph | None = None) -> None:
        self._settings = settings
        self._is_sequence = given is None and settings["name"] == "sequence"
        self._members: list[Any] = [settings["name"]]
        if given is not None:
            self._members = [Topology(given, settings["weights"])]
        elif settings["name"] == "file":
            if settings["path"] is None:
                raise InputError("topology=file needs topology.path")
            self._members = [self._call(Topology.from_file)]
        elif self._is_sequence:
            if not isinstance(settings["graphs"], list):
                raise InputError("topology.graphs must be a list, such as [ring,star]")
            self._members = [self._read(str(member)) for member in settings["graphs"]]
        read = [member for member in self._members if not isinstance(member, str)]
        self.nodes = sorted_nodes(dict.fromkeys(n for one in read for n in one.nodes)) or None

    def build(self, agents: int) -> Topology:
        settings = self._settings
        graphs = [
            self._named(one, agents) if isinstance(one, str) else one for one in self._members
        ]
        topology = graphs[0]
        if self._is_sequence:
            topology = Topology.sequence(graphs, settings["weights"])
        if rounds := settings["accelerate"]:
            topology = topology.accelerated("auto" if rounds is True else rounds)
        if settings["bits"] is not None:
            topology = topology.compressed(settings["bits"])
        return (
            topology.with_link_failures(settings["link_failures"], settings["seed"])
            .with_sleeping_agents(settings["sleep"], settings["seed"])
            .with_message_loss(settings["message_loss"], settings["seed"])
            .with_delays(settings["delay"], settings["seed"])
        )

    def _read(self, member: str) -> Any:
        if member in FAMILIES:
            return member
        if not Path(member).is_file():
            raise InputError(
                f"{member} in topology.graphs is neither a file nor one of {', '.join(FAMILIES)}"
            )
        graph = read_graph(
            member, directed=self._settings["directed"], format=self._settings["format"]
        )
        if not isinstance(graph, nx.Graph):
            raise InputError(f"{member} holds weights, but a sequence takes only graphs")
        return graph

    def _named(self, name: str, agents: int) -> Topology:
        if name == "paper":
            count = check_count("topology.links", self._settings["links"])
            links = families.connected_draw(
                agents,
                lambda draw: nx.gnm_random_graph(agents, count, draw),
                self._settings["seed"],
                "topology.links",
            )
            topology = Topology.from_links(
                f"{len(links)} random links", links, self._settings["weights"]
            )
        elif name in FAMILIES:
            topology = self._call(getattr(Topology, name), n=agents)
        else:
            raise InputError(f"there is no topology named {name!r}: see --help")
        topology.nodes = self.nodes or topology.nodes
        return topology

    def _call(self, build: Any, **given: Any) -> Topology:
        accepted = inspect.signature(build).parameters
        if self._settings.get("directed") and "directed" not in accepted:
            raise InputError(f"the {build.__name__} topology cannot be directed")
        if self._settings["weights"] != "metropolis" and "weights" not in accepted:
            raise InputError(f"the {build.__name__} topology has weights of its own")
        return build(**given, **{k: v for k, v in self._settings.items() if k in accepted})
