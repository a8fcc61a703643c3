"""`agents_changed=true`: a checkpoint's models, handed to the agents that are there now."""

from pathlib import Path
from typing import Any

import torch

from dlearn.data import Dataset, Preprocessing
from dlearn.errors import InputError
from dlearn.experiment.folder import storage
from dlearn.experiment.folder.location import SUMMARY
from dlearn.transport.placement import Placement

# What may differ from the checkpoint's identity.
MAY_CHANGE = ("data fingerprint", "graph fingerprint", "agents", "lr")


def hand_over(content: dict[str, Any], folder: Path, data: Dataset) -> dict[str, Any]:
    """The checkpoint with only its models, in a row for each present agent, and with "handover".

    An agent that has joined gets the average of the stored ones.
    """
    shared, now = content["shared"], data.agent_names
    before = shared.get("agent_names")
    if "agent_names" not in shared and (folder / SUMMARY).exists():  # version 1
        before = storage.read_json(folder / SUMMARY).get("agent_names")
    if not before or not now:
        raise InputError(
            "agents_changed needs a run on named agents: a folder with a file for each, or "
            "partition=column"
        )
    position = {name: row for row, name in enumerate(before)}
    sources = [position.get(name, len(before)) for name in now]
    average = Placement.alone(len(before)).average
    rows = {
        name: torch.cat([models, average(models)[None]])[sources]
        for name, models in content["rows"].items()
        if name == "x" or name.startswith("model/")
    }
    fitted = Preprocessing.load(folder)
    handover = {
        "left": sorted(set(before) - set(now)),
        "joined": sorted(set(now) - set(before)),
        "features": fitted.schema.feature_names,
        "classes": fitted.schema.classes,
        "mean": fitted.mean,
        "scale": fitted.scale,
    }
    return {"rows": rows, "shared": {**shared, "handover": handover}}
