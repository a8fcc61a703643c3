"""The extreme eigenvalues of each agent's weight·AᵀA + diag(penalty)."""

import torch
from torch import Tensor

from dlearn.problems.kernel import allocate


def gram_range(design: Tensor, weight: float, penalty: Tensor) -> Tensor:
    """[agents, 2]: the smallest and the largest. Only the last penalty may differ from the rest."""
    _, rows, columns = design.shape
    find = _wide if columns > rows + 1 else _tall
    chunk = max(2**22 // (rows * columns), 1)  # bounds the temporary memory
    bounds = torch.cat([find(part, weight, penalty) for part in design.split(chunk)])
    # An eigenvalue this small is a zero that rounding has blurred.
    bounds[:, 0] *= bounds[:, 0] > 1e-14 * bounds[:, 1]
    return bounds


def gram(design: Tensor, weight: float, penalty: Tensor) -> Tensor:
    grams = allocate(design, len(design), len(penalty), len(penalty))
    return torch.baddbmm(penalty.diag(), design.mT, design, alpha=weight, out=grams)


def _tall(design: Tensor, weight: float, penalty: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(gram(design, weight, penalty))[:, [0, -1]]


def _wide(design: Tensor, weight: float, penalty: Tensor) -> Tensor:
    """Outside the span of the rows and the last axis, the matrix is just l2·I."""
    last_axis = torch.zeros_like(design[:, :1])
    last_axis[..., -1] = 1
    r = torch.linalg.qr(torch.cat([design, last_axis], dim=1).mT, mode="r").R
    l2 = penalty[0]
    signs = design.new_full((r.shape[-1],), weight)
    signs[-1] = penalty[-1] - l2
    values = torch.linalg.eigvalsh((r * signs) @ r.mT)
    return torch.stack([values[:, 0].clamp(max=0), values[:, -1].clamp(min=0)], dim=1) + l2
