"""How a user's rows become a model's features, saved so that new rows get the same treatment."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dlearn.errors import InputError
from dlearn.ranks import Ranks

FILE_NAME = "preprocessing.json"
VERSION = 1
CHUNK_VALUES = 1 << 18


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

    @property
    def feature_names(self) -> list[str] | None:
        if self.image_shape is not None:
            return None
        return [name for column in self.columns for name in column.feature_names]


@dataclass
class Preprocessing:
    """The schema, and the training rows' mean and scale for each feature or image channel.

    The mean is also the value that an imputed cell takes.
    """

    schema: Schema
    mean: Tensor
    scale: Tensor

    @classmethod
    def fit(
        cls, schema: Schema, features: np.ndarray, rows: np.ndarray, ranks: Ranks
    ) -> Preprocessing:
        """Measure `features[rows]`, pooled over `ranks`. Only counts and sums are exchanged."""

        def moments(centre: np.ndarray) -> np.ndarray:
            sums = np.zeros((4, len(centre)))
            for chunk in _chunks(features, rows):
                chunk -= centre
                missing = np.isnan(chunk)
                chunk[missing] = 0
                sums[0] += len(chunk)
                sums[1] += missing.sum(0)
                sums[2] += np.einsum("ij->j", chunk)
                sums[3] += np.einsum("ij,ij->j", chunk, chunk)
            return ranks.sum(torch.from_numpy(sums)).numpy()

        with np.errstate(over="ignore", invalid="ignore"):
            count, missing, total, _ = moments(np.zeros(features.shape[1]))
            present = np.maximum(count - missing, 1)
            rough = total / present
            # A second pass about the rough mean keeps the variance exact under a large offset.
            _, _, total, squares = moments(rough)
            mean = rough + total / present
            scale = np.sqrt(np.maximum(squares - total**2 / present, 0) / count)
        if not np.isfinite(scale).all():
            name = (schema.feature_names or [])[np.isfinite(scale).argmin()]
            raise InputError(f"column {name!r} holds numbers too large to square: rescale it")
        scale[scale <= 1e-15 * np.abs(mean)] = 1  # a constant feature becomes zero
        return cls(schema, torch.from_numpy(mean), torch.from_numpy(scale))

    def standardise(self, features: np.ndarray) -> Tensor:
        """Standardise rows, in place unless they are images."""
        values = torch.from_numpy(features)
        if self.schema.image_shape is None:
            return values.sub_(self.mean).div_(self.scale).nan_to_num_(0.0)
        mean, scale = (part.float()[:, None, None] for part in (self.mean, self.scale))
        return values.float().div_(255).sub_(mean).div_(scale)

    def save(self, folder: str | Path) -> None:
        content = {
            "version": VERSION,
            **asdict(self.schema),
            "mean": self.mean.tolist(),
            "scale": self.scale.tolist(),
        }
        text = json.dumps(content, indent=1, allow_nan=False)
        (Path(folder) / FILE_NAME).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: str | Path) -> Preprocessing:
        path = Path(folder) / FILE_NAME
        if not path.is_file():
            raise InputError(f"{folder} has no {FILE_NAME}: name the folder of a finished run")
        try:
            content = dict(json.loads(path.read_bytes()))
            version = content.pop("version")
            if version == VERSION:
                return cls._from_json(content)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}): train again") from error
        raise InputError(
            f"{path} has version {version!r}, and this dlearn reads version {VERSION}: "
            "use the dlearn that wrote it"
        )

    @classmethod
    def _from_json(cls, content: dict) -> Preprocessing:
        mean, scale = (
            torch.tensor(content.pop(key), dtype=torch.float64) for key in ("mean", "scale")
        )
        schema = Schema([Column(**column) for column in content.pop("columns")], **content)
        width = schema.image_shape[0] if schema.image_shape else len(schema.feature_names or [])
        if not mean.shape == scale.shape == (width,):
            raise ValueError("its means and scales do not match its columns")
        return cls(schema, mean, scale)


def row_chunks(features: np.ndarray, count: int | None = None) -> Iterator[slice]:
    """Slices of `count` rows (by default all), each small enough to copy freely."""
    step = max(1, CHUNK_VALUES // int(np.prod(features.shape[1:])))
    for start in range(0, len(features) if count is None else count, step):
        yield slice(start, start + step)


def _chunks(features: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of the rows, with a column per feature; for images, a row per pixel in [0, 1]."""
    for part in row_chunks(features, len(rows)):
        chunk = features[rows[part]]
        yield chunk if chunk.ndim == 2 else chunk.swapaxes(0, 1).reshape(chunk.shape[1], -1).T / 255
