"""The roster: which sites there are, how each is known and reached, and which are linked."""

import hashlib
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from dlearn.errors import InputError
from dlearn.files.decode import to_utf8
from dlearn.transport.keys import Certificate, check_name, read_certificate

ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})")


class Site(NamedTuple):
    name: str
    certificate: Certificate
    address: str | None = None  # None if it only dials out
    key: Path | None = None


class Roster:
    """`graph` is on the sites' positions."""

    def __init__(self, sites: Sequence[Site], graph: nx.Graph) -> None:
        self.sites, self.graph, self.names = sites, graph, [site.name for site in sites]
        # Addresses are left out, since a tunnel or a NAT may give each site another.
        parts = {
            "sites": self.names,
            "links": sorted(map(sorted, graph.edges)),
            "certificates": [site.certificate.der for site in sites],
            "sites without an address": [site.address is None for site in sites],
        }
        self.digests = {
            name: hashlib.sha256(repr(part).encode()).hexdigest() for name, part in parts.items()
        }

    def dials(self, caller: int, called: int) -> bool:
        """Of two neighbours that both have an address, the later one dials."""
        own, other = self.sites[caller].address, self.sites[called].address
        return other is not None and (own is None or caller > called)


def read_roster(path: Path) -> Roster:
    try:
        content = tomllib.loads(to_utf8(path, path.read_bytes()).decode())
        return _roster(content, path.parent)
    except OSError as error:
        raise InputError(f"the roster {path} cannot be read: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"the roster {path} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"in the roster {path}, {error}") from None


def _roster(content: dict[str, Any], folder: Path) -> Roster:
    _check_keys(content, ("links", "sites"), "the top")
    entries, links = content.get("sites"), content.get("links", [])
    if not isinstance(entries, dict) or len(entries) < 2:
        raise InputError("there must be a table [sites.NAME] for each of two or more sites")
    sites = [_site(name, entries[name], folder) for name in sorted(entries)]
    names, graph = [site.name for site in sites], nx.empty_graph(len(sites))
    for link in links if isinstance(links, list) else [links]:
        if not (isinstance(link, list) and len(link) == 2 and link[0] != link[1]):
            raise InputError(
                f'each link must be a pair of two sites, such as ["a", "b"]: got {link}'
            )
        if unknown := [end for end in link if end not in names]:
            raise InputError(
                f"a link names {unknown[0]!r}, which is none of the sites {', '.join(names)}"
            )
        ends = list(map(names.index, link))
        if not any(sites[end].address for end in ends):
            raise InputError(f"{link[0]} and {link[1]} are linked, so one of them needs an address")
        graph.add_edge(*ends)
    if apart := sorted(set(graph) - nx.node_connected_component(graph, 0)):
        raise InputError(f"no links lead from {names[0]} to {names[apart[0]]}")
    owners: dict[bytes, str] = {}
    for site in sites:
        if (owner := owners.setdefault(site.certificate.der, site.name)) != site.name:
            raise InputError(f"{owner} and {site.name} have the same certificate")
    return Roster(sites, graph)


def _site(name: str, entry: Any, folder: Path) -> Site:
    check_name(name)
    if not isinstance(entry, dict) or "certificate" not in entry:
        raise InputError(f'[sites.{name}] needs a line such as certificate = "{name}.crt"')
    _check_keys(entry, ("address", "certificate", "key"), f"[sites.{name}]")
    for field, value in entry.items():
        if not (isinstance(value, str) and value):
            raise InputError(f"the {field} of {name} must be text in quotes, and not empty")
    address = entry.get("address")
    found = ADDRESS.fullmatch(address or "")
    if address is not None and not (found and 0 < int(found["port"]) < 2**16):
        raise InputError(f'the address of {name} must read "HOST:PORT", got {address!r}')
    path = folder / Path(entry["certificate"]).expanduser()
    what = f"the certificate of {name}, {path},"
    try:
        certificate = read_certificate(path.read_bytes(), what)
    except OSError as error:
        raise InputError(f"{what} cannot be read: {error.strerror}") from None
    key = folder / Path(entry.get("key", f"{name}.key")).expanduser()
    return Site(name, certificate, address, key)


def _check_keys(table: dict[str, Any], known: Sequence[str], place: str) -> None:
    if unknown := table.keys() - set(known):
        hint = " Put links above the first table." if "links" in unknown else ""
        raise InputError(f"{place} takes {', '.join(known)}, and no {min(unknown)!r}.{hint}")
