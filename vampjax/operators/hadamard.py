"""Scrambled Hadamard masks, as a single-pixel camera shows them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import as_key, as_shape
from vampjax.operators.base import Operator, Spectrum
from vampjax.operators.fijl import random_signs, row_count

_RADIX = 32


def padded_size(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _walsh_hadamard(values: Array) -> Array:
    """Multiply by Sylvester's ±1 matrix, one small Kronecker factor at a time."""
    remaining = values.size
    while remaining > 1:
        radix = min(_RADIX, remaining)
        indices = np.arange(radix)
        factor = 1 - 2 * (np.bitwise_count(indices[:, None] & indices) % 2).astype(values.dtype)
        values = jnp.matmul(values.reshape(radix, -1).T, factor, precision="highest")
        remaining //= radix
    return values.ravel()


class Hadamard(Operator):
    """Mask i is `signs * H[rows[i], columns]`, or with `binary` that mapped from ±1 to 1 and 0."""

    signs: Array
    columns: Array
    rows: Array
    binary: bool = struct.field(pytree_node=False)

    def _product(self, values: Array, sources: Array, targets: Array) -> Array:
        padded = jnp.zeros(padded_size(self.signs.size), values.dtype)
        return _walsh_hadamard(padded.at[sources].set(values, unique_indices=True))[targets]

    def _forward(self, x: Array) -> Array:
        y = self._product(x.ravel() * self.signs, self.columns, self.rows)
        return (y + jnp.sum(x)) / 2 if self.binary else y

    def _backward(self, y: Array) -> Array:
        x = self._product(y, self.rows, self.columns) * self.signs
        return (x + jnp.sum(y)) / 2 if self.binary else x

    def spectrum(self) -> Spectrum | None:
        size = self.signs.size
        is_orthogonal = not self.binary and size == padded_size(size)
        return Spectrum(jnp.full(self.output_shape, float(size))) if is_orthogonal else None


def hadamard(
    key: Array | int, shape: int | Sequence[int], rate: float = 0.05, *, binary: bool = False
) -> Hadamard:
    """Draw round(rate·N) masks of ±1, or with `binary` of 0 and 1, applied in O(N log N).

    They are rows of a Hadamard matrix whose columns are shuffled and randomly negated, for any N.
    Mask i is `A.adjoint(e)` for the i-th unit vector e.
    """
    shape = as_shape(shape)
    size = math.prod(shape)
    count = row_count(size, rate)
    sign_key, column_key, row_key = jax.random.split(as_key(key), 3)
    columns = jax.random.permutation(column_key, padded_size(size))[:size]
    rows = jax.random.permutation(row_key, padded_size(size))[:count]
    signs = random_signs(sign_key, size)
    return Hadamard(shape, (count,), False, False, signs, columns, rows, bool(binary))
