"""Which files this rank reads, and whether the other ranks read the same rows."""

from __future__ import annotations

import hashlib
import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dlearn.data.agents import line_up
from dlearn.data.dataset import Request
from dlearn.errors import InputError
from dlearn.files.names import clean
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


def locate(request: Request) -> Files:
    setting, transport = request.data.get("path"), request.transport
    with transport.together():
        if not setting:
            raise InputError("data=file needs data.path: a file, or a folder with one per agent")
        listed = not isinstance(setting, str | Path | int)
        paths = [_for_rank(path, transport.rank) for path in (setting if listed else [setting])]
        if not listed and not paths[0].exists():
            raise InputError(f"data.path: there is no file or folder {paths[0].absolute()}")
        per_agent = listed or paths[0].is_dir()
        if per_agent and not listed:
            paths = _list_folder(paths[0])
        own = "{rank}" in str(setting)
        digest = None if per_agent or own or transport.size == 1 else _digest(paths[0])
    transport.agree({"whether data.path is one file": not per_agent, "{rank} in data.path": own})
    if per_agent:
        return _one_per_agent(request, paths)
    if digest is None:
        return Files(paths, private=transport.size > 1)
    digests = transport.gather(digest)
    if len(set(digests)) not in (1, transport.size):
        raise InputError(
            f"{paths[0]} is the same on some ranks and differs on others: give all the same "
            "file, or give each its own with {rank} in data.path"
        )
    private = len(set(digests)) > 1
    if private:
        log.warning(f"{paths[0]} differs between the ranks, so each trains on its own rows")
    return Files(paths, private)


def locate_test_file(request: Request, training: Files) -> tuple[Path, bool]:
    """The file that `data.test_path` names, and whether each rank has its own."""
    setting, transport = request.data["test_path"], request.transport
    with transport.together():
        if not isinstance(setting, str | Path | int):
            raise InputError("data.test_path takes one file: put all test rows in it")
        path = _for_rank(setting, transport.rank)
        if path.is_dir():
            raise InputError(f"data.test_path: {path} is a folder: put all test rows in one file")
        if not path.exists():
            raise InputError(f"data.test_path: there is no file {path.absolute()}")
        if any(path.samefile(other) for other in training.paths):
            raise InputError(
                f"data.test_path: {path} is also read as training data. Name only the training "
                "files in data.path, or move the test file out of their folder"
            )
        own = "{rank}" in str(setting)
        digest = None if own or transport.size == 1 else _digest(path)
    if len(set(transport.gather(digest))) > 1:
        raise InputError(
            f"data.test_path: {path} differs between the ranks: give all the same file, or give "
            "each its own with {rank} in data.test_path"
        )
    return path, own


def share_out(request: Request, own: list[str]) -> tuple[list[str], range]:
    """All agents' names and this rank's range, where each rank brings agents of its own."""
    by_rank = request.transport.gather(line_up(own, None))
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


def _for_rank(setting: object, rank: int) -> Path:
    return Path(str(setting).replace("{rank}", str(rank))).expanduser()


def _one_per_agent(request: Request, paths: list[Path]) -> Files:
    transport = request.transport
    with transport.together():
        if request.partition["name"] != "iid":
            raise InputError(
                f"data.path has a file per agent, so partition={request.partition['name']} "
                "cannot apply: leave partition unset, or put all rows in one file"
            )
        by_name = dict(zip(_agent_names(paths), paths, strict=True))
    listings = transport.gather(sorted(by_name))
    if all(listed == listings[0] for listed in listings):
        names = line_up(by_name, request.nodes)
        held = transport.block(request.count_agents(len(names)))
    else:
        names, held = share_out(request, list(by_name))
    return Files([by_name[names[agent]] for agent in held], True, names, held)


def _agent_names(paths: list[Path]) -> list[str]:
    """The files' names without their endings, or else the names of their folders."""
    stems = [clean(_SUFFIXES.sub("", path.name, count=1)) for path in paths]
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
