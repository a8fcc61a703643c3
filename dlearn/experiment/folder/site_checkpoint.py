"""Checkpoints between sites: each keeps its own rows, and all resume from the same save.

No site begins a save before all have finished the one before. So whenever they are killed, the two
latest files of each site hold one save that all of them have. A shared stamp tells which.
"""

import logging
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dlearn.engine.stored_state import Rows
from dlearn.errors import InputError
from dlearn.experiment.folder import storage
from dlearn.experiment.folder.checkpoint import LATEST, PREVIOUS
from dlearn.experiment.folder.location import SUMMARY
from dlearn.transport import Transport

log = logging.getLogger(__name__)

Content = dict[str, Any]


class SiteCheckpoints:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        # It is of none if another site was killed before it had made the same save.
        self._latest_is_of_use = True

    def save(self, folder: Path, rows: Rows, shared: Content) -> None:
        stamp = self._transport.gather(secrets.token_hex(8))[0]
        content = {"version": storage.VERSION, "rows": rows, "shared": shared, "stamp": stamp}
        with self._transport.together():
            previous = folder / PREVIOUS if self._latest_is_of_use else None
            storage.write_tensors(folder / LATEST, content, previous)
        self._latest_is_of_use = True

    def load(
        self, folder: Path | None, fit: Callable[[Content], Content]
    ) -> tuple[Rows, Content] | None:
        """The newest save that all have; None if there was none. Every site must call it."""
        transport, saves = self._transport, dict[str, tuple[str, Content]]()

        def offer() -> dict[str, Any]:
            if folder is None:
                return {"resumes": False, "stamps": [], "all_saved": False}
            for name in (name for name in (LATEST, PREVIOUS) if (folder / name).exists()):
                content = _read(folder / name)
                saves[content["stamp"]] = name, content
            all_saved = (folder / PREVIOUS).exists() or (folder / SUMMARY).exists()
            return {"resumes": True, "stamps": list(saves), "all_saved": all_saved}

        offers = transport.share(offer)
        common = [one for one in offers[0]["stamps"] if all(one in o["stamps"] for o in offers)]
        if not common:
            self._check_that_nothing_is_lost(offers)
            self._latest_is_of_use = False
            if folder:
                log.warning("Not all sites have a checkpoint yet, so the run starts from step 0.")
            return None
        name, content = saves[common[0]]
        self._latest_is_of_use = name == LATEST
        with transport.together():
            content = fit(content)
        return content["rows"], content["shared"]

    def _check_that_nothing_is_lost(self, offers: list[dict[str, Any]]) -> None:
        def sites(condition: Callable[[dict[str, Any]], bool]) -> str:
            ranks = (rank for rank, offer in enumerate(offers) if condition(offer))
            return " and ".join(map(self._transport.name_of, ranks))

        have_one, start_anew = sites(lambda o: bool(o["stamps"])), sites(lambda o: not o["resumes"])
        if have_one and start_anew:
            raise InputError(
                f"{have_one} would resume, and {start_anew} would start a new run: give each site "
                "resume= with its own folder, or give it to none"
            )
        if sites(lambda o: o["all_saved"]):
            lacking = sites(lambda o: not o["stamps"])
            raise InputError(
                (f"{lacking} has no checkpoint" if lacking else "the sites share no checkpoint")
                + ": give each site the folder that it last wrote in this run, or start a new run"
            )


def _read(path: Path) -> Content:
    content = storage.read_tensors(path, "Delete it, and the sites resume from what they all have.")
    return storage.check_format(content, path, "rows", "shared", "stamp")
