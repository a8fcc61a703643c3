"""Terms: what an analyst reads, as contrasts of the parameters that were fitted."""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.data import Dataset
from dlearn.files.output import listing

CANCELLED = 1e-3  # A contrast that is this share of its parts is taken for zero.


@dataclass(frozen=True)
class Terms:
    """In the user's units. A level is set against its reference, and a class against the first."""

    names: list[str]
    contrasts: sparse.csr_array  # [terms, parameters]
    is_intercept: np.ndarray
    legend: str  # what the terms are set against
    references: dict[str, list[str]]  # each reference level, with its column's terms

    @classmethod
    def of(cls, data: Dataset, intercept: bool, outputs: int) -> "Terms":
        mean, scale = (part.numpy() for part in scaling(data))
        width = len(mean)
        names = data.feature_names or [f"pixel {place}" for place in range(width)]
        reference = np.full(width, -1)
        for factor in data.factors:
            reference[factor.features] = factor.features[factor.levels.index(factor.reference)]
        is_reference, levels = reference == np.arange(width), np.flatnonzero(reference >= 0)

        weights = sparse.csr_array(sparse.diags(1 / scale, shape=(width, width + intercept)))
        against = sparse.csr_array(
            (np.ones(len(levels)), (levels, reference[levels])), (width,) * 2
        )
        contrasts = (weights - against @ weights)[np.flatnonzero(~is_reference)]
        names = list(compress(names, ~is_reference))
        # The score of a row with each number at zero and each category at its reference.
        origin = np.append((is_reference - mean) / scale, [1.0] * intercept)
        if origin.any():
            contrasts = sparse.vstack([sparse.csr_array(origin[None]), contrasts])
            names.insert(0, "(intercept)" if "intercept" in names else "intercept")
        is_intercept = np.arange(len(names)) < origin.any()
        if outputs > 1:
            differences = sparse.hstack([-np.ones((outputs - 1, 1)), sparse.eye(outputs - 1)])
            contrasts = sparse.kron(differences, contrasts, format="csr")
            names = [f"{label}: {name}" for label in (data.classes or [])[1:] for name in names]
            is_intercept = np.tile(is_intercept, outputs - 1)
        references = {
            f"{one.name}={one.reference}": [
                f"{one.name}={level}" for level in one.levels if level != one.reference
            ]
            for one in data.factors
        }
        legend = _legend(data, list(references))
        return cls(names, sparse.csr_array(contrasts), is_intercept, legend, references)

    def at(self, w: Tensor) -> np.ndarray:
        return self.contrasts @ w.cpu().double().numpy()

    def moved_by(self, direction: Tensor) -> np.ndarray:
        parts = abs(self.contrasts) @ direction.abs().cpu().numpy()
        return np.abs(self.at(direction)) > CANCELLED * parts

    def names_moved_by(self, direction: Tensor) -> list[str]:
        """If a column's terms all move with the intercept, it is their reference that does."""
        is_moved = self.moved_by(direction)
        moved = list(compress(self.names, is_moved))
        if not is_moved[self.is_intercept].any():
            return moved
        causes = [one for one, terms in self.references.items() if terms and {*terms} <= {*moved}]
        return [f"{level} (the reference)" for level in causes] + moved


def _legend(data: Dataset, references: list[str]) -> str:
    schema, classes = data.preprocessing.schema, data.classes or []
    sentences = [f"Effects on {schema.target!r}."]
    if classes:
        event = listing(classes[1:]) if len(classes) == 2 else "each class"
        sentences = [f"Odds that {schema.target!r} is {event}, against {listing(classes[:1])}."]
    if schema.offset:
        sentences.append(f"{schema.offset!r} is taken as the logarithm of the exposure.")
    if references:
        sentences.append(f"Reference levels: {listing(references)}.")
    return " ".join(sentences)


def scaling(data: Dataset) -> tuple[Tensor, Tensor]:
    """Each feature's mean and scale. For images they are stored by channel."""
    fitted, width = data.preprocessing, math.prod(data.features.shape[1:])
    repeats = width // max(len(fitted.mean), 1)
    return torch.repeat_interleave(fitted.mean, repeats), fitted.scale.repeat_interleave(repeats)
