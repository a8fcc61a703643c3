"""The transports on gRPC: `Sites` between organisations, and its like for a cluster's ranks."""

import atexit
import ipaddress
import os
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self
from weakref import WeakKeyDictionary

import networkx as nx
import psutil

from dlearn.errors import InputError, check_number
from dlearn.topology import Topology
from dlearn.transport.interface import DEFAULT_TIMEOUT, Transport
from dlearn.transport.keys import new_key, read_certificate, read_key
from dlearn.transport.linked.grpc_links import GrpcLinks
from dlearn.transport.linked.job import LinkedJob
from dlearn.transport.roster import Roster, Site, read_roster

_OPEN: dict[int, list[LinkedJob]] = {}  # by process id
_BY_GROUP: WeakKeyDictionary[object, LinkedJob] = WeakKeyDictionary()


class Sites(LinkedJob):
    """This site's encrypted links to its neighbours. Pass it as `process_group=`.

    Each site is one agent, and they are in the order of their names. The first use waits for the
    other sites, and says for whom. `close()`, a `with` block or the program's end hangs up.

    Args:
        roster: a TOML file with the `links`, and each site's `certificate` and `address`.
        name: this site's.
        key: its private key from `dlearn-keys`; by default NAME.key beside the roster.
        timeout: seconds to wait for other sites at the start, and in all but an optimizer's steps.

    >>> from dlearn import ATCDIGing, Sites
    >>> def optimizer_for(model, name):
    ...     sites = Sites("sites.toml", name)
    ...     return ATCDIGing(model, sites.topology, lr=0.1, process_group=sites)
    """

    def __init__(
        self,
        roster: str | os.PathLike[str],
        name: str,
        key: str | os.PathLike[str] | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        timeout = check_number("timeout", timeout, 1e-3, 1e6)
        listed = read_roster(Path(roster).expanduser())
        if name not in listed.names:
            raise InputError(f"{roster} has no site {name!r}: it lists {', '.join(listed.names)}")
        rank = listed.names.index(name)
        own, neighbours = listed.sites[rank], listed.graph[rank]
        secret = read_key(Path(key or own.key or "").expanduser(), own.certificate, name)
        links = GrpcLinks(listed, rank, secret, mend=True)
        if own.address and any(listed.dials(peer, rank) for peer in neighbours):
            links.listen(_where_to_listen(own.address))
        called = [peer for peer in neighbours if listed.dials(rank, peer)]
        links.dial({peer: str(listed.sites[peer].address) for peer in called})
        super().__init__(
            rank, listed.graph, listed.names, links, between_sites=True, timeout=timeout
        )
        self.graph = nx.relabel_nodes(listed.graph, dict(enumerate(listed.names)))
        _close_at_the_end(self)

    @property
    def topology(self) -> Topology:
        """The roster's links, with Metropolis weights."""
        return Topology(self.graph)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def linked(cluster: Transport) -> LinkedJob:
    """Links between every two of these ranks, with throwaway keys. Every rank must call it."""
    if cluster.handle in _BY_GROUP:
        return _BY_GROUP[cluster.handle]
    names, rank = list(map(cluster.name_of, range(cluster.size))), cluster.rank
    key, certificate = new_key(names[rank])
    sites = [
        Site(name, read_certificate(pem.encode(), f"the certificate of {name}"))
        for name, pem in zip(names, cluster.gather(certificate.decode()), strict=True)
    ]
    roster = Roster(sites, nx.complete_graph(cluster.size))
    links = GrpcLinks(roster, rank, key, mend=False)

    def listen() -> str:
        host = _gloos_host()
        return f"{host}:{links.listen(f'{host}:0')}"

    links.dial(dict(enumerate(cluster.share(listen)[:rank])))
    job = _BY_GROUP[cluster.handle] = LinkedJob(
        rank,
        roster.graph,
        names,
        links,
        between_sites=False,
        timeout=DEFAULT_TIMEOUT,
        usage=cluster.usage,
    )
    _close_at_the_end(job)
    return job


def _where_to_listen(address: str) -> str:
    """At the address itself if it is one of this machine's. Others may stand for a NAT."""
    host, _, port = address.rpartition(":")
    with suppress(ValueError):
        if host == "localhost" or _is_ours(str(ipaddress.ip_address(host.strip("[]")))):
            return address
    return f"[::]:{port}"


def _gloos_host() -> str:
    """As gloo picks it: by GLOO_SOCKET_IFNAME, or else by the machine's name, or else loopback."""
    if interface := os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]:
        entries = psutil.net_if_addrs().get(interface, [])
        hosts = [one.address for one in entries if one.family in (socket.AF_INET, socket.AF_INET6)]
    else:
        hosts = []
        with suppress(OSError):
            hosts = [str(one[4][0]) for one in socket.getaddrinfo(socket.gethostname(), None)]
    host = next(filter(_is_ours, hosts), "127.0.0.1")
    return f"[{host}]" if ":" in host else host


def _is_ours(host: str) -> bool:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(OSError), socket.socket(family) as probe:
        probe.bind((host, 0))
        return True
    return False


def _close_at_the_end(job: LinkedJob) -> None:
    """Our last messages may still be on their way. A forked child must leave the links alone."""
    is_first = os.getpid() not in _OPEN
    jobs = _OPEN.setdefault(os.getpid(), [])
    jobs[:] = [*(one for one in jobs if not one.node.is_closed), job]
    if is_first:
        atexit.register(_close_all)
        threading.Thread(target=_close_after_all_threads, daemon=False).start()


def _close_after_all_threads() -> None:
    """A process of `multiprocessing` skips `atexit`, but waits for its threads."""
    threading.main_thread().join()
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()
    _close_all()


def _close_all() -> None:
    for job in _OPEN.get(os.getpid(), []):
        job.close()
