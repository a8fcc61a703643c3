"""The product that a convex step spends its time in: a few rows times a matrix, per agent."""

import numpy as np
import torch
from torch import Tensor

# Below this many entries, the call costs more than the product.
SMALL = 2**16


def multiply(rows: Tensor, matrices: Tensor, backwards: bool = False) -> Tensor:
    """`torch.bmm(rows, matrices)`.

    The matrices rarely fit in the cache. A pass `backwards` over the agents starts with those
    that the last pass left there.
    """
    if (
        matrices.numel() < SMALL
        or not matrices.is_cpu
        or rows.requires_grad
        or torch.get_num_threads() > 1
    ):
        return torch.bmm(rows, matrices)
    # NumPy's small products are faster on one core, and it can walk backwards.
    products = rows.new_empty(*rows.shape[:2], matrices.shape[2])
    order = slice(None, None, -1 if backwards else 1)
    with np.errstate(all="ignore"):
        np.matmul(rows.numpy()[order], matrices.numpy()[order], out=products.numpy()[order])
    return products
