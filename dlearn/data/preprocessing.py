"""How a user's rows become a model's features, saved so that new rows get the same treatment."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dlearn.data.chunks import Matrix
from dlearn.data.moments import mean_and_deviation
from dlearn.errors import InputError
from dlearn.sparse import SparseRows
from dlearn.transport import Transport

FILE_NAME = "preprocessing.json"
SINCE_VERSION_3 = ("offset", "missing_values")
MAX_INDENTED = 10_000  # features. Nobody reads a longer file, and indenting it is slow.


@dataclass
class Column:
    """A column of numbers, or one of text that becomes a 0/1 feature per category."""

    name: str
    categories: list[str] | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories]


@dataclass
class Schema:
    """What the features and the target mean."""

    columns: list[Column] = field(default_factory=list)
    image_shape: list[int] | None = None  # channels, height, width
    target: str = "target"
    classes: list[str] | None = None
    impute: bool = False
    decimal: str | None = None  # the decimal mark, if the user had to name it
    offset: str | None = None  # the column that is added to the score
    missing_values: dict[str, list[str]] | None = None  # marks by column, or under * for all

    @property
    def feature_names(self) -> list[str] | None:
        if self.image_shape is not None:
            return None
        return [name for column in self.columns for name in column.feature_names]


@dataclass
class Preprocessing:
    """How features are standardised. `Preprocessing.load(run_folder)` gives that of a run.

    Args:
        schema: what the features and the target mean.
        mean, scale: taken from, and then dividing, each feature or image channel. They are the
            training rows' mean and deviation, or 0 and 1 for features that are kept as they are.
        fill: what an imputed cell takes, if that is not `mean`.

    >>> ages = Preprocessing(Schema([Column("age")]), torch.tensor([50.0]), torch.tensor([10.0]))
    >>> ages.standardise(np.array([[70.0], [np.nan]])).tolist()
    [[2.0], [0.0]]
    """

    schema: Schema
    mean: Tensor
    scale: Tensor
    fill: Tensor | None = None

    @classmethod
    def fit(
        cls, schema: Schema, features: Matrix, rows: np.ndarray, transport: Transport
    ) -> Preprocessing:
        """Measure `features[rows]`, pooled over `ranks`."""
        mean, scale = mean_and_deviation(features, rows, transport)
        if not np.isfinite(scale).all():
            name = (schema.feature_names or [])[np.isfinite(scale).argmin()]
            raise InputError(f"column {name!r} holds numbers too large to square: rescale it")
        scale[scale <= 1e-15 * np.abs(mean)] = 1  # a constant feature becomes zero
        return cls(schema, torch.from_numpy(mean), torch.from_numpy(scale))

    def impute(self, features: Matrix) -> None:
        """Put the training rows' mean in place of each NaN."""
        fill = (self.mean if self.fill is None else self.fill).numpy()
        if isinstance(features, np.ndarray):
            np.copyto(features, fill, where=np.isnan(features))
        else:
            missing = np.isnan(features.data)
            features.data[missing] = fill[features.indices[missing]]

    def standardise(self, features: Matrix) -> Tensor | SparseRows:
        """Impute and standardise rows. Those of a table are overwritten."""
        if self.schema.image_shape is not None:
            mean, scale = (part.float()[:, None, None] for part in (self.mean, self.scale))
            return torch.from_numpy(features).float().div_(255).sub_(mean).div_(scale)
        self.impute(features)
        if isinstance(features, np.ndarray):
            return torch.from_numpy(features).sub_(self.mean).div_(self.scale).nan_to_num_(0.0)
        return SparseRows.standardised(features, self.mean.numpy(), self.scale.numpy())

    def save(self, folder: str | Path) -> None:
        content = {
            "version": 1,
            **vars(self.schema),
            "columns": [vars(column) for column in self.schema.columns],
            "mean": self.mean.tolist(),
            "scale": self.scale.tolist(),
        }
        if self.fill is not None:  # all that version 2 adds
            content.update(version=2, fill=self.fill.tolist())
        if any(content[key] for key in SINCE_VERSION_3):
            content["version"] = 3
        else:
            content = {key: value for key, value in content.items() if key not in SINCE_VERSION_3}
        indent = 1 if len(self.mean) <= MAX_INDENTED else None
        text = json.dumps(content, indent=indent, allow_nan=False)
        (Path(folder) / FILE_NAME).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: str | Path) -> Preprocessing:
        path = Path(folder) / FILE_NAME
        if not path.is_file():
            raise InputError(f"{folder} has no {FILE_NAME}: name the folder of a finished run")
        try:
            content = dict(json.loads(path.read_bytes()))
            version = content.pop("version")
            if version in (1, 2, 3):
                return cls._from_json(content, version)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}): train again") from error
        raise InputError(
            f"{path} has version {version!r}, and this dlearn reads versions 1 to 3: "
            "use the dlearn that wrote it"
        )

    @classmethod
    def _from_json(cls, content: dict, version: int) -> Preprocessing:
        keys = ["mean", "scale", "fill"] if version == 2 or "fill" in content else ["mean", "scale"]
        vectors = [torch.tensor(content.pop(key), dtype=torch.float64) for key in keys]
        schema = Schema([Column(**column) for column in content.pop("columns")], **content)
        width = schema.image_shape[0] if schema.image_shape else len(schema.feature_names or [])
        if any(vector.shape != (width,) for vector in vectors):
            raise ValueError("its means and scales do not match its columns")
        return cls(schema, *vectors)
