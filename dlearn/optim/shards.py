"""A site of several processes under FSDP2, each of which holds one shard of its agent's model."""

from collections.abc import Callable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from dlearn.optim.layout import Slot


def is_shard(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")  # DTensor's import would take seconds.


def place_in_mesh(tensor: Any) -> list[int] | None:
    return list(tensor.device_mesh.get_coordinate()) if is_shard(tensor) else None


def whole_norms(slots: Sequence[Slot]) -> Callable[[Tensor], Tensor] | None:
    """From the norm of a shard to that of the site's whole model, if it has shards."""
    shard: Any = next(filter(is_shard, (slot.tensors[0] for slot in slots)), None)
    if shard is None:
        return None
    axes = [axis for axis, kind in enumerate(shard.placements) if not kind.is_replicate()]

    def whole(norms: Tensor) -> Tensor:
        squares = norms.square()
        for axis in axes:
            dist.all_reduce(squares, group=shard.device_mesh.get_group(axis))
        return squares.sqrt()

    return whole
