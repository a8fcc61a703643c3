"""The stored form of an engine's state: tensors and plain values, with a version."""

import copy
from typing import Any

from torch import Tensor

from dlearn.errors import InputError
from dlearn.mixing import Traffic

VERSION = 1
PER_AGENT = ("algorithm", "momentum", "dormant")

Rows = dict[str, Tensor]  # "part/name" -> an entry for each agent here


def pack(state: dict[str, Any], identity: dict[str, Any], traffic: Traffic) -> dict[str, Any]:
    header = {
        "version": VERSION,
        "identity": identity,
        "gossip_rounds": traffic.rounds,
        "bytes_sent": traffic.bytes_sent,
    }
    return {**state, "header": header}


def unpack(saved: dict[str, Any], identity: dict[str, Any], traffic: Traffic) -> dict[str, Any]:
    """The state, if it fits `identity`. `traffic` goes on from the saved counts."""
    if "header" not in saved or "progress" not in saved:
        raise InputError("this state was not saved by a dlearn optimizer")
    state = dict(saved)
    header = state.pop("header")
    if header["version"] != VERSION:
        raise InputError(
            f"the optimizer state has format version {header['version']}, and this dlearn reads "
            f"version {VERSION}: upgrade dlearn"
        )
    for name, own in identity.items():
        if header["identity"][name] != own:
            raise InputError(
                f"the saved state does not match this optimizer in its {name}: "
                f"{header['identity'][name]} was saved, and here it is {own}"
            )
    traffic.rounds, traffic.bytes_sent = header["gossip_rounds"], header["bytes_sent"]
    return state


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
    """Algorithms update some of their matrices in place."""
    return {name: entry.clone() for name, entry in rows.items()}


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
