"""The stored form of an optimizer's state: tensors and plain values, with a version."""

import copy
from typing import Any

from torch import Tensor

from dlearn.errors import InputError
from dlearn.mixing.mixer import Mixer

VERSION = 1
PER_AGENT = ("algorithm", "momentum", "dormant")


def pack(state: dict[str, Any], identity: dict[str, Any], mixer: Mixer) -> dict[str, Any]:
    header = {
        "version": VERSION,
        "identity": identity,
        "gossip_rounds": mixer.rounds,
        "bytes_sent": mixer.bytes_sent,
    }
    # A copy, since the algorithms update some of their matrices in place and replace others.
    return {**copy.deepcopy(state), "header": header}


def unpack(
    saved: dict[str, Any], identity: dict[str, Any]
) -> tuple[dict[str, Any], tuple[int, int]]:
    """A copy of the state, and the rounds and bytes spent so far."""
    if "header" not in saved or "progress" not in saved:
        raise InputError("this state was not saved by a dlearn optimizer")
    state = copy.deepcopy(saved)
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
    return state, (header["gossip_rounds"], header["bytes_sent"])


def detach_rows(saved: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Split a `state_dict` into the tensors with a row per agent, and what all ranks share."""
    state = dict(saved["state"])
    rows = {f"{part}/{name}": v for part in PER_AGENT for name, v in state.pop(part, {}).items()}
    return rows, {**saved, "state": state}


def attach_rows(rows: dict[str, Tensor], shared: dict[str, Any], held: range) -> dict[str, Any]:
    """The `state_dict` of a process that holds these rows, whichever processes saved them."""
    saved = copy.deepcopy(shared)
    state = saved["state"]
    state["header"]["identity"]["agents held"] = [held.start, held.stop - 1]
    for key, matrix in rows.items():
        part, _, name = key.partition("/")
        if part in PER_AGENT:
            state.setdefault(part, {})[name] = matrix
    return saved
