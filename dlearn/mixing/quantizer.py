"""Rows as 8 or 4 bits a number, with a 16-bit scale for each block of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dlearn.tensors import recycled

BLOCK = 256
SCALE_BYTES = 2


class Quantized(NamedTuple):
    levels: Tensor  # [rows, blocks, block]: whole numbers, in the rows' own type
    scales: Tensor  # [rows, blocks, 1]


class Quantizer:
    """For rows of one width and type. A level times its scale is exact, on any machine."""

    def __init__(self, bits: int, width: int, dtype: torch.dtype) -> None:
        self._bits, self.width, self._dtype = bits, width, dtype
        self._blocks = math.ceil(width / BLOCK)
        self._block = math.ceil(width / self._blocks)
        self._level_bytes = math.ceil(width * bits / 8)
        self.row_bytes = self._level_bytes + SCALE_BYTES * self._blocks
        # A scale is the top 16 bits of its float, and so has all of that type's range.
        self._as_integer = torch.int64 if dtype == torch.float64 else torch.int32
        self._dropped_bits = 8 * dtype.itemsize - 16

    def quantize_difference(self, rows: Tensor, base: Tensor) -> Quantized:
        """rows − base, each number rounded to the nearest level."""
        blocks = self._padded(rows)
        torch.sub(rows, base, out=blocks.flatten(1)[:, : self.width])
        largest = torch.maximum(blocks.amax(2, keepdim=True), blocks.amin(2, keepdim=True).neg_())
        exact = largest.div_(2 ** (self._bits - 1) - 1).clamp_(min=torch.finfo(self._dtype).tiny)
        rounded_up = -(-exact.view(self._as_integer) >> self._dropped_bits)
        scales = (rounded_up << self._dropped_bits).view(self._dtype)
        return Quantized(blocks.div_(scales).round_(), scales)

    def add_to(self, rows: Tensor, quantized: Quantized) -> Tensor:
        """Add the numbers that it stands for, in place."""
        (levels, scales), whole = quantized, (self._blocks - 1) * self._block
        body = rows[:, :whole].unflatten(1, (self._blocks - 1, self._block))
        body.addcmul_(levels[:, :-1], scales[:, :-1])
        rows[:, whole:].addcmul_(levels[:, -1, : self.width - whole], scales[:, -1])
        return rows

    def pack(self, quantized: Quantized) -> Tensor:
        """[rows, row_bytes] of int8."""
        levels = quantized.levels.flatten(1)[:, : self.width].to(torch.int8)
        if self._bits == 4:
            high, low = levels.split([self._level_bytes, self.width // 2], dim=1)
            levels = (high * 16).add_(functional.pad(low + 8, (0, self.width % 2)))
        codes = quantized.scales.flatten(1).view(self._as_integer) >> self._dropped_bits
        return torch.cat([levels, codes.to(torch.int16).view(torch.int8)], dim=1)

    def unpack(self, packed: Tensor) -> Quantized:
        levels, codes = packed.split([self._level_bytes, SCALE_BYTES * self._blocks], dim=1)
        blocks = self._padded(packed)
        flat = blocks.flatten(1)
        if self._bits == 4:
            flat[:, : self._level_bytes] = levels >> 4
            flat[:, self._level_bytes : self.width] = (levels[:, : self.width // 2] & 15) - 8
        else:
            flat[:, : self.width] = levels
        codes = codes.flatten().clone().view(torch.int16).to(self._as_integer)
        scales = (codes << self._dropped_bits).view(self._dtype)
        return Quantized(blocks, scales.view(len(packed), self._blocks, 1))

    def _padded(self, like: Tensor) -> Tensor:
        blocks = recycled(like, (len(like), self._blocks, self._block), self._dtype)
        blocks.flatten(1)[:, self.width :] = 0
        return blocks
