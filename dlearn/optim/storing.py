"""The optimizer's side of `state_dict`: what it adds to torch's, and what it checks on loading."""

import copy
from typing import Any

import numpy as np

from dlearn.optim import consolidation, saved_state
from dlearn.optim.engine import Engine
from dlearn.optim.groups import GroupReader


class Storage:
    """Its hooks run inside torch's methods, where a user's own hooks see only the stored form."""

    def __init__(self, engine: Engine, reader: GroupReader, local_step: str | None) -> None:
        self._engine, self._reader, self._local_step = engine, reader, local_step
        self.consolidated: saved_state.Rows | None = None  # until the state changes
        self.lost_agents: list[int] = []
        self._loading: dict[str, Any] = {}

    def consolidate(self, to: int) -> None:
        engine, slots = self._engine, self._reader.slots
        frozen = [str(i) for i, slot in enumerate(slots) if not slot.tensors[0].requires_grad]
        rows = saved_state.rows_of(engine.state_dict()["state"])
        ranks = engine.placement.ranks
        self.consolidated = consolidation.gather(rows, self._columns(), frozen, ranks, to)

    def pack(self, _: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """From torch's `state_dict` to ours, which is a copy."""
        state = self._engine.state_dict(self._identity())["state"]
        if self.consolidated is not None:
            state.update(saved_state.parts_of(self.consolidated))
            state["header"]["identity"]["agents held"] = [0, self._engine.placement.n - 1]
        state.update(_by_parameter(saved["state"]))
        groups = saved["param_groups"]
        if self._has_shrunk:  # The state is then one of a job of the survivors alone.
            kept = np.delete(np.arange(self._reader.placement.n), self.lost_agents)
            groups = [{**group, "lr_ratios": group["lr_ratios"][kept]} for group in groups]
        return {**saved, "state": copy.deepcopy(state), "param_groups": groups}

    def unpack(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """From our `state_dict` to one for torch. Nothing changes yet, as torch may refuse it."""
        state, groups = saved.get("state", {}), saved.get("param_groups", [])
        if state.get("model"):
            everyone = {"agents held": [0, self._engine.placement.n - 1]}
            self._engine.check_saved(state, {**self._identity(), **everyone})
            state = consolidation.own_part(state, self._engine.placement.held)
            if len(groups) == len(optimizer.param_groups):  # Ranks may hold more or fewer agents.
                groups = _renumbered(groups, [len(own["params"]) for own in optimizer.param_groups])
        self._engine.check_saved(state, self._identity())
        if self._has_shrunk:
            pairs = zip(groups, optimizer.param_groups, strict=False)
            groups = [{**group, "lr_ratios": own["lr_ratios"]} for group, own in pairs]
        own = copy.deepcopy(state)
        self._loading = {key: value for key, value in own.items() if isinstance(key, str)}
        return {**saved, "state": _by_parameter(own), "param_groups": groups}

    def finish_loading(self) -> None:
        state, self._loading, self.consolidated = self._loading, {}, None
        consolidation.put_back(state.pop("model", {}), self._columns())
        self._engine.load_state_dict({"state": state})

    @property
    def _has_shrunk(self) -> bool:
        return self._engine.placement.n < self._reader.placement.n

    def _columns(self) -> consolidation.Columns:
        reader = self._reader
        return consolidation.model_columns(reader.slots, reader.modules, reader.stacked)

    def _identity(self) -> dict[str, Any]:
        shapes = [list(slot.shape) for slot in self._reader.slots]
        return {"shapes": shapes, "optimizer_class": self._local_step}


def _by_parameter(state: dict[Any, Any]) -> dict[int, Any]:
    """What a subclass keeps under `self.state[parameter]`, which torch numbers and loads."""
    return {key: value for key, value in state.items() if isinstance(key, int)}


def _renumbered(groups: list[dict[str, Any]], sizes: list[int]) -> list[dict[str, Any]]:
    renumbered, start = [], 0
    for group, size in zip(groups, sizes, strict=True):
        renumbered.append({**group, "params": list(range(start, start + size))})
        start += size
    return renumbered
