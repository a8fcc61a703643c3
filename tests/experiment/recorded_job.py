"""Runs the command at three sites in memory, and keeps every frame that leaves each."""

import inspect
import json
from contextlib import nullcontext
from pathlib import Path
from threading import local
from typing import Any, NamedTuple
from unittest.mock import patch

import hydra
import networkx as nx
from omegaconf import OmegaConf

from dlearn.experiment.job.run import run_job
from dlearn.experiment.settings.config import CONF, PACKAGE, typed_keys
from dlearn.transport.linked.frames import HEADER, NOTE
from dlearn.transport.linked.transport import GATHER, SUM
from dlearn.transport.memory import MemoryJob

NAMES = ["basel", "bern", "chur"]


class Frame(NamedTuple):
    sender: str
    kind: str  # note, facts, sum or message
    callers: list[str]  # dlearn's files outside the transport, the innermost first
    content: bytes
    said: Any  # a note, or the sender's own entry among the facts


class Recording(list):
    def append(self, sent):
        rank, _, frame = sent
        (epoch, tag, _), content = HEADER.unpack_from(frame), frame[HEADER.size :]
        kind = "note" if epoch == NOTE else {GATHER: "facts", SUM: "sum"}.get(tag, "message")
        said = json.loads(content) if kind == "note" else None
        if kind == "facts":
            said = json.loads(entries(content)[rank])
        super().append(Frame(NAMES[rank], kind, list(callers()), content, said))


def entries(packed):
    found = {}
    while packed:
        end = 12 + int.from_bytes(packed[4:12])
        found[int.from_bytes(packed[:4])], packed = packed[12:end], packed[end:]
    return found


def callers():
    call = inspect.currentframe()
    while call := call.f_back:
        inside, name = call.f_code.co_filename.partition(f"{PACKAGE}/")[1:]
        if inside and not name.startswith("transport"):
            yield name


def run_recorded(root: Path, words, own=None, between_sites=True):
    """Each site's exit code or error, and all frames. NAME in a word is the site's name."""
    jobs, here = [], local()
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        for name in NAMES:
            mine = [*words, *(own or {}).get(name, [])]
            mine += [f"sites={root}/roster.toml", "site=NAME"] * between_sites
            mine = [word.replace("NAME", name) for word in mine]
            config = OmegaConf.to_container(hydra.compose("config", mine), resolve=True)
            jobs.append((config, typed_keys(mine), root / name / "run", False))

    def program(transport):
        here.transport, transport.graph = transport, nx.path_graph(NAMES)
        transport.node.names[:] = NAMES
        return run_job(*jobs[transport.rank])

    job = MemoryJob(nx.path_graph(3) if between_sites else 3)
    job.sent = Recording()
    joining = (
        patch("dlearn.experiment.job.sites.connect", lambda *_: nullcontext(here.transport))
        if between_sites
        else patch.multiple(
            "dlearn.experiment.job.processes",
            join=lambda _: here.transport,
            working_group=lambda everyone, *_: everyone,
        )
    )
    with (
        joining,
        patch("dlearn.experiment.job.loop._caught_signals", lambda: nullcontext([0])),
        patch("dlearn.experiment.folder.plots.png", lambda figure: bytes(24)),
    ):
        return job.run(program), job.sent
