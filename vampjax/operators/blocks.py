"""Block compressed sensing: one matrix for every tile of the signal."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import as_inexact, as_shape
from vampjax.operators.base import Layout, Operator, Partition


class Blocks(Operator):
    matrix: Array
    block: tuple[int, ...] = struct.field(pytree_node=False)

    @property
    def _grid(self) -> tuple[int, ...]:
        return self.output_shape[: len(self.block)]

    @property
    def _padded(self) -> tuple[int, ...]:
        sides = (count * side for count, side in zip(self._grid, self.block, strict=True))
        return (*sides, *self.input_shape[len(self.block) :])

    @property
    def _order(self) -> tuple[int, ...]:
        """From (grid, block, grid, block, …, channels) to (grid, …, channels, block, …)."""
        cut = 2 * len(self.block)
        return (*range(0, cut, 2), *range(cut, cut // 2 + len(self.input_shape)), *range(1, cut, 2))

    def _untiled(self, rows: Array) -> Array:
        tiles = rows.reshape(*self.output_shape[:-1], *self.block)
        tiles = tiles.transpose(np.argsort(self._order).tolist())
        return tiles.reshape(self._padded)[tuple(map(slice, self.input_shape))]

    def _partition(self) -> Partition | None:
        count, (rows, columns) = math.prod(self.output_shape[:-1]), self.matrix.shape
        x, y = (jnp.arange(count * width, dtype=jnp.int32) for width in (columns, rows))
        layouts = Layout(self._untiled(x).ravel(), count, columns), Layout(y, count, rows)
        has_channels = len(self.block) < len(self.input_shape)
        return Partition(*layouts, has_channels) if count > 1 else None

    def _forward(self, x: Array) -> Array:
        x = jnp.pad(x, [(0, full - side) for full, side in zip(self._padded, x.shape, strict=True)])
        pairs = (side for pair in zip(self._grid, self.block, strict=True) for side in pair)
        tiles = x.reshape(*pairs, *x.shape[len(self.block) :]).transpose(self._order)
        rows = tiles.reshape(-1, self.matrix.shape[1])
        return jnp.matmul(rows, self.matrix.T, precision="highest")

    def _backward(self, y: Array) -> Array:
        rows = jnp.matmul(y.reshape(-1, y.shape[-1]), self.matrix.conj(), precision="highest")
        return self._untiled(rows)


def blocks(matrix: Any, shape: int | Sequence[int], block: int | Sequence[int]) -> Blocks:
    """Cut the signal into blocks, flatten each by rows, and multiply it by `matrix`.

    The signal is padded with zeros at its far ends to a whole number of blocks. `block` is their
    shape, or one side for all. They span the signal's leading axes, so for a (height, width) image
    y is (blocks down, blocks across, M), and each channel of a colour image is measured apart,
    as (blocks down, blocks across, channels, M). A complex matrix makes the signal complex.

    >>> blocks(jnp.ones((1, 4)), (2, 3), 2)(jnp.ones((2, 3))).tolist()
    [[[4.0], [2.0]]]
    """
    matrix, shape = as_inexact("matrix", matrix), as_shape(shape)
    sides = as_shape(block, "block")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"matrix must be M×N, with N values per block; got shape {matrix.shape}")
    rows, columns = matrix.shape
    if np.ndim(block) == 0:
        counts = (count for count in range(1, len(shape) + 1) if sides[0] ** count == columns)
        sides *= next(counts, min(len(shape), 2))
    if len(sides) > len(shape):
        raise ValueError(f"block {sides} has more axes than shape {shape}")
    if math.prod(sides) != columns:
        raise ValueError(
            f"a block of shape {sides} has {math.prod(sides)} values but matrix is "
            f"{rows}×{columns}: it needs one column per value, so correct block or transpose it"
        )
    grid = (-(-size // side) for size, side in zip(shape, sides, strict=False))
    is_complex = jnp.iscomplexobj(matrix)
    return Blocks(shape, (*grid, *shape[len(sides) :], rows), is_complex, is_complex, matrix, sides)
