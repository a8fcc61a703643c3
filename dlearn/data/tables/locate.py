"""Which files this rank reads, and whether the other ranks read the same rows."""

from __future__ import annotations

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dlearn.data.agents import line_up
from dlearn.data.dataset import Request
from dlearn.data.peers import Peers, SiteError
from dlearn.errors import InputError
from dlearn.files.names import as_list, clean
from dlearn.files.output import listing

log = logging.getLogger(__name__)

_SUFFIXES = re.compile(r"(\.[a-z]\w{0,7})?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_CLUTTER = re.compile(r"[._]|~\$|(thumbs\.db|desktop\.ini)$|(readme|licen[cs]e)\b", re.IGNORECASE)


@dataclass
class Files:
    paths: list[Path]
    private: bool  # no other rank reads them
    agent_names: list[str] | None = None  # of the whole job, if there is a file per agent
    held: range | None = None
    per_rank: bool = False  # there is one file, and it is this rank's own
    rank_name: str = ""

    @property
    def sites(self) -> list[str]:
        """What other ranks may call each of the paths."""
        if self.agent_names is None or self.held is None:
            return [self.rank_name]
        return self.agent_names[self.held.start : self.held.stop]


def locate(request: Request, everyone: Peers) -> Files:
    setting, transport = request.data.get("path"), request.transport
    if not setting:
        raise InputError("data=file needs data.path: a file, or a folder with one per agent")
    paths, per_agent, own = _find(request, "path")
    partition = request.partition["name"]
    if transport.between_sites and (per_agent or partition == "column"):
        raise InputError(
            "under sites=, a site is one agent: give data.path one file, and leave partition unset"
        )
    if per_agent and partition != "iid":
        raise InputError(
            f"data.path has a file per agent, so partition={partition} cannot apply: leave "
            "partition unset, or put all rows in one file"
        )
    by_name = dict(zip(_agent_names(paths), paths, strict=True)) if per_agent else {}
    forms, listings, digests = everyone.share(
        form={
            "whether data.path is one file": not per_agent,
            "{rank} in data.path": own,
            "whether data.test_path is set": request.data.get("test_path") is not None,
        },
        agents=sorted(by_name),
        file_checksum=None if per_agent or own or everyone.size == 1 else _digest(paths[0]),
    )
    everyone.check_same(forms)
    if per_agent:
        if all(listed == listings[0] for listed in listings):
            names = line_up(by_name, request.nodes)
            held = transport.block(request.count_agents(len(names)))
        else:
            names, held = share_out(request, listings)
        return Files([by_name[names[agent]] for agent in held], True, names, held)
    if len(set(digests)) not in (1, transport.size):
        raise InputError(
            f"{paths[0]} is the same on some ranks and differs on others: give all the same "
            "file, or give each its own with {rank} in data.path"
        )
    if differs := len(set(digests)) > 1:
        log.warning(f"{paths[0]} differs between the ranks, so each trains on its own rows")
    per_rank, name = own or differs, transport.name_of(transport.rank)
    return Files(paths, per_rank and transport.size > 1, per_rank=per_rank, rank_name=name)


def locate_test_files(
    request: Request, training: Files, sites: list[str], held: Sequence[int], everyone: Peers
) -> tuple[dict[Path, int | None], bool]:
    """This rank's test files, each with its site if that is known; and whether they are private.

    A folder's files belong to the `sites` if all are named after one. This rank holds `held`.
    """
    paths, several, own = _find(request, "test_path")
    for path in paths:
        if path.exists() and any(path.samefile(other) for other in training.paths):
            raise InputError(
                f"data.test_path: {path} is also read as training data. Name only the training "
                "files in data.path, or move the test file out of their folder"
            )
    places = {name: place for place, name in enumerate(sites)}
    named = [places.get(_stem(path), places.get(clean(path.parent.name))) for path in paths]
    by_site = several and None not in named and not own
    site_of: dict[Path, int | None]
    if by_site:
        pairs = sorted(zip(named, paths, strict=True))
        site_of = {path: site for site, path in pairs if site in held}
    else:
        only = held[0] if own and sites and len(held) == 1 else None
        known = [site if own and site in held else only for site in named]
        site_of = dict(zip(paths, known, strict=True))
    shared = not (own or by_site)
    forms, digests, seen, opened = everyone.share(
        test_form={"{rank} in data.test_path": own, "whether each site has a test file": by_site},
        file_checksum=list(map(_digest, paths)) if shared and everyone.size > 1 else None,
        test_sites_seen=named if by_site else [],
        test_sites_read=list(site_of.values()) if by_site else [],
    )
    everyone.check_same(forms)
    if any(one != digests[0] for one in digests) or set().union(*seen) != set().union(*opened):
        raise InputError(
            f"data.test_path: {request.data['test_path']} differs between the ranks: give all the "
            "same, or give each its own with {rank} in data.test_path"
        )
    return site_of, not shared


def share_out(request: Request, offers: list[list[str]]) -> tuple[list[str], range]:
    """All agents' names and this rank's range, where each rank offers agents of its own."""
    by_rank = [line_up(part, None) for part in offers]
    names = [name for part in by_rank for name in part]
    if repeated := _repeated(names):
        raise InputError(
            f"several ranks hold rows of {listing(repeated)}: keep each agent on one rank"
        )
    if request.nodes is not None:
        names = line_up(names, request.nodes)
    blocks = [range(0)]
    for rank, part in enumerate(by_rank):
        block = range(blocks[-1].stop, blocks[-1].stop + len(part))
        if set(part) != {names[agent] for agent in block}:
            raise InputError(
                f"rank {rank} has the rows of {listing(part)}, but ranks hold agents in the "
                f"graph's order, which is {listing(names)}: renumber the ranks or the nodes"
            )
        blocks.append(block)
    return names, blocks[request.transport.rank + 1]


def _find(request: Request, key: str) -> tuple[list[Path], bool, bool]:
    """A setting's files, whether it is a folder or a list, and whether each rank has its own."""
    setting, transport = request.data[key], request.transport
    rank = str(transport.rank)
    paths = [Path(str(path).replace("{rank}", rank)).expanduser() for path in as_list(setting)]
    own = "{rank}" in str(setting) or transport.between_sites
    if isinstance(setting, list | tuple):
        return paths, True, own
    if not paths[0].exists():
        cause = f"data.{key}: there is no file or folder"
        raise SiteError(f"{cause} {paths[0].absolute()}", public=f"{cause} of that name")
    return (_list_folder(paths[0]), True, own) if paths[0].is_dir() else (paths, False, own)


def _stem(path: Path) -> str:
    return clean(_SUFFIXES.sub("", path.name, count=1))


def _agent_names(paths: list[Path]) -> list[str]:
    """The files' names without their endings, or else the names of their folders."""
    stems = list(map(_stem, paths))
    for names in (stems, [clean(path.parent.name) for path in paths]):
        if not _repeated(names):
            return names
    raise InputError(
        f"data.path has several files for {listing(_repeated(stems))}: keep one for each agent"
    )


def _list_folder(folder: Path) -> list[Path]:
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    paths = [path for path in entries if not path.is_dir() and not _CLUTTER.match(path.name)]
    if passed_over := sorted(set(entries) - set(paths)):
        log.warning(f"{folder}: passing over {listing(path.name for path in passed_over)}")
    if not paths:
        raise InputError(f"{folder} holds no data files: put one there for each agent")
    return paths


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
