"""What a source of data is asked for, what it gives, and what training receives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor

from dlearn.data.chunks import Matrix
from dlearn.data.limits import MAX_AGENTS
from dlearn.data.preprocessing import Preprocessing, Schema
from dlearn.errors import InputError, check_count, check_number
from dlearn.sparse import SparseRows
from dlearn.transport import Transport

Task = Literal["regression", "classification"]

DEFAULT_AGENTS = 12
USE_REGRESSION = "use problem=ridge or problem=huber, or for counts problem=poisson"
USE_CLASSIFICATION = "use problem=logistic (two classes) or problem=softmax"


@dataclass(frozen=True)
class Factor:
    """A categorical column. Every level has a 0/1 feature, the reference too."""

    name: str
    levels: list[str]
    features: range
    reference: str


@dataclass
class Site:
    """A named agent, or a file of one rank's own, with its numbers of rows."""

    name: str
    rows: int  # for training
    held_out: int
    dropped: int


@dataclass
class Census:
    """The rows of all ranks."""

    rows: int = 0  # that were kept
    dropped: int = 0
    imputed: int = 0  # cells
    sites: list[Site] = field(default_factory=list)


@dataclass
class Dataset:
    """This rank's standardised rows, agent after agent, and facts about the whole job.

    >>> from dlearn.data import load
    >>> from dlearn.transport import Alone
    >>> settings = {"name": "breast_cancer"}, {"name": "sorted"}
    >>> data = load(*settings, agents=2, task=None, seed=0, transport=Alone())
    >>> data.classes, [len(own) for own in data.features.split(data.sizes)]
    (['malignant', 'benign'], [228, 227])
    """

    features: Tensor | SparseRows
    targets: Tensor  # float64, or int64 indices into `classes`
    sizes: list[int]  # rows of each held agent
    held: range
    agents: int
    agent_names: list[str] | None
    test_features: Tensor | SparseRows  # of the same kind as `features`
    test_targets: Tensor
    classes: list[str] | None  # None for regression
    feature_names: list[str] | None  # None for images
    preprocessing: Preprocessing
    fingerprint: str  # changes with the data or its split; between sites, with the own data alone
    factors: list[Factor] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)  # none, unless the data comes from sites
    test_sites: Tensor | None = None  # each test row's place in `sites`, if all ranks know theirs
    offsets: Tensor | None = None
    test_offsets: Tensor | None = None
    dropped: int = 0  # rows
    imputed: int = 0  # cells


@dataclass(frozen=True)
class Request:
    """The arguments of `load`, as every source sees them."""

    data: Mapping[str, Any]
    partition: Mapping[str, Any]
    agents: int | None
    task: Task | None
    seed: int
    transport: Transport
    nodes: Sequence[Any] | None
    guarded: bool = False

    @property
    def test_fraction(self) -> float:
        return check_number("data.test_fraction", self.data.get("test_fraction", 0.2), below=1)

    @property
    def missing(self) -> str:
        policy = self.data.get("missing", "error")
        if policy not in ("error", "drop", "impute"):
            raise InputError(f"data.missing must be error, drop or impute, got {policy!r}")
        return policy

    def switch(self, key: str, default: bool) -> bool:
        setting = self.data.get(key, default)
        if not isinstance(setting, bool):
            raise InputError(f"data.{key} must be true or false, got {setting!r}")
        return setting

    def count_agents(self, natural: int | None = None) -> int:
        """The number of agents, given how many the data itself has."""
        asked = None if self.agents is None else check_count("agents", self.agents)
        count = natural or (len(self.nodes) if self.nodes else asked or DEFAULT_AGENTS)
        if asked not in (None, count):
            origin = "the data is split among" if natural else "the graph has"
            raise InputError(
                f"agents={asked}, but {origin} {count} agents: leave agents unset or, to resume "
                "after a site has left or joined, add agents_changed=true"
            )
        if count > MAX_AGENTS:
            raise InputError(f"{count:,} agents are too many: the limit is {MAX_AGENTS:,}")
        return count

    def require_task(self, task: Task) -> None:
        """Refuse the other task, for a data set that suits only this one."""
        if self.task in (None, task):
            return
        kind, remedy = {
            "regression": ("a continuous target", USE_REGRESSION),
            "classification": ("classes as its target", USE_CLASSIFICATION),
        }[task]
        raise InputError(f"data={self.data['name']} has {kind}: {remedy}")


@dataclass
class HeldOut:
    """The rows of separate test files, in their own units."""

    features: Matrix
    targets: np.ndarray
    offsets: np.ndarray | None
    sites: np.ndarray | None
    private: bool = False  # no other rank has them
    file_rows: list[int] = field(default_factory=list)


@dataclass
class Samples:
    """Encoded rows in their own units, before they are split and standardised."""

    features: Matrix  # float64 with NaN in cells to impute, or uint8 images
    targets: np.ndarray
    schema: Schema
    agents: int
    agent_names: list[str] | None = None
    owners: np.ndarray | None = None  # each row's agent, where the data decides that
    is_test: np.ndarray | None = None  # the test rows, where the data decides that
    private_to: range | None = None  # set if these are the rows of this rank's agents alone
    test: HeldOut | None = None
    standardise: bool = True  # false for generated rows whose scale is part of their design
    recipe: str | None = None  # identifies generated rows, whose last bits vary with the BLAS
    offsets: np.ndarray | None = None
    sites: np.ndarray | None = None  # each row's place in `census.sites`
    census: Census = field(default_factory=Census)
