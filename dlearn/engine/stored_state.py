"""The stored form of an engine's state: tensors and plain values, with a version."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.mixing import Traffic
from dlearn.modules import copy_state

VERSION = 3  # Earlier ones are the same, but for the parts and the header's entries that they lack.
PER_AGENT = (
    *("algorithm", "momentum", "unrounded", "dormant"),
    *("audit", "mixer", "local", "round", "model"),
)

Rows = dict[str, Any]  # "part/name" -> a tensor or a list, with an entry for each agent here


def pack(state: dict[str, Any], identity: dict[str, Any], traffic: Traffic) -> dict[str, Any]:
    header = {
        "version": VERSION,
        "identity": identity,
        "gossip_rounds": traffic.rounds,
        "bytes_sent": traffic.bytes_sent,
        "contents": "\n".join(rows_of(state)),
    }
    return {**state, "header": header}


def check(saved: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse a state that is not whole, or does not fit `identity`."""
    if "header" not in saved or "progress" not in saved:
        raise InputError("this state was not saved by a dlearn optimizer")
    header = saved["header"]
    if header["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"the optimizer state has format version {header['version']}, and this dlearn reads "
            f"up to version {VERSION}: upgrade dlearn"
        )
    for name, own in identity.items():
        stored = header["identity"].get(name)
        if stored != own:
            remedy = ""
            if name == "agents held":
                remedy = ". Save on every rank, or call consolidate_state_dict() before saving"
            raise InputError(
                f"the saved state does not match this optimizer in its {name}: {stored} was "
                f"saved, and here it is {own}{remedy}"
            )
    if missing := set(header.get("contents", "").splitlines()) - rows_of(saved).keys():
        raise InputError(
            f"the state has lost {', '.join(sorted(missing))} since it was saved. "
            "torch.distributed.checkpoint loads only what a new optimizer already has: save this "
            "one with torch.save, after consolidate_state_dict() if one rank is to write it."
        )


def rows_of(state: dict[str, Any]) -> Rows:
    """The entries that belong to agents, under one name each."""
    return {
        f"{part}/{name}": rows for part in PER_AGENT for name, rows in state.get(part, {}).items()
    }


def parts_of(rows: Rows) -> dict[str, Rows]:
    """The inverse of `rows_of`. It passes over names of other parts."""
    parts: dict[str, Rows] = {part: {} for part in PER_AGENT}
    for key, entry in rows.items():
        part, _, name = key.partition("/")
        if part in parts:
            parts[part][name] = entry
    return parts


def copied(rows: Rows) -> Rows:
    return {
        name: entry.clone() if isinstance(entry, Tensor) else copy_state(entry)
        for name, entry in rows.items()
    }


def cut(rows: Rows, agents: slice) -> Rows:
    """A copy of these agents' entries."""
    return copied({name: entry[agents] for name, entry in rows.items()})


def joined(parts: Sequence[Rows]) -> Rows:
    """The entries of all agents, from those of each rank."""
    return {
        name: torch.cat([part[name] for part in parts])
        if isinstance(first, Tensor)
        else [entry for part in parts for entry in part[name]]
        for name, first in parts[0].items()
    }


def detach_rows(saved: dict[str, Any]) -> tuple[Rows, dict[str, Any]]:
    """Split a `state_dict` into what belongs to agents, and what all ranks share."""
    shared = {part: value for part, value in saved["state"].items() if part not in PER_AGENT}
    return rows_of(saved["state"]), {**saved, "state": shared}


def attach_rows(rows: Rows, shared: dict[str, Any], held: range) -> dict[str, Any]:
    """The `state_dict` of a process that holds these rows, whichever processes saved them."""
    saved = copy.deepcopy(shared)
    saved["state"]["header"]["identity"]["agents held"] = [held.start, held.stop - 1]
    saved["state"].update(parts_of(rows))
    return saved
