"""The extreme eigenvalues of many matrices at once, from a few products with each."""

import numpy as np
import torch
from torch import Tensor

from dlearn.problems.optimum import Operator


def probe(like: Tensor) -> Tensor:
    """A random row, the same on every rank and in every run."""
    return torch.from_numpy(np.random.default_rng(0).standard_normal((1, like.shape[1]))).to(like)


def extremes(multiply: Operator, start: Tensor, products: int) -> tuple[Tensor, Tensor]:
    """The smallest and largest eigenvalue that Lanczos's method finds from each row of `start`.

    Unlike SciPy's, it runs on every row's own matrix at once, and for a fixed number of products.
    `multiply` must give a new tensor.
    """
    size = min(products, start.shape[1])
    basis = start.new_zeros(len(start), size, start.shape[1])
    projected = start.new_zeros(len(start), size, size, dtype=torch.float64)
    vector, rounding = _unit(start), torch.finfo(start.dtype).eps ** 0.5
    for k in range(size):
        basis[:, k] = vector
        known, image = basis[:, : k + 1], multiply(vector)[:, None]
        length, rest = image.norm(dim=2), image
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = rest @ known.mT
            projected[:, k, : k + 1] += overlaps[:, 0]
            rest.baddbmm_(overlaps, known, alpha=-1)
        vector = _unit(rest[:, 0]).mul_(rest.norm(dim=2) > rounding * length)
        del image, rest  # Each is as large as the agents' parameters.
    values, vectors = torch.linalg.eigh(projected)
    in_play = vectors[:, 0].square() > rounding  # the others hold next to none of `start`
    return values.where(in_play, torch.inf).amin(1), values[:, -1]


def _unit(rows: Tensor) -> Tensor:
    norms = rows.norm(dim=1, keepdim=True)
    return rows / norms.where(norms > 0, 1)
