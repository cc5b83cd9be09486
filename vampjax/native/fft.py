"""Chosen values of Fourier and cosine transforms, in single precision, and their transposes."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.native.library import check_shapes

# A prime factor p costs p products per value, and the kernels have room for no larger one.
LARGEST_FACTOR = 61
_LANES, _MOST_VALUES = 8, 2**31


def _is_smooth(size: int) -> bool:
    for factor in range(2, LARGEST_FACTOR + 1):
        while size % factor == 0:
            size //= factor
    return size == 1


def _call(
    name: str, result: jax.ShapeDtypeStruct, table: tuple[int, ...], *arrays: Any, **settings: Any
) -> Array:
    """`table` is the count, height and width of the spectra, for which XLA lends the memory."""
    count, height, width = table
    lines = count * -(-height // _LANES) * (width + 1) + 1
    memory = jax.ShapeDtypeStruct((lines * 2 * _LANES,), np.float32)
    return jax.ffi.ffi_call(f"vampjax_{name}", (result, memory))(*arrays, **settings)[0]


def has_fourier(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 0 < math.prod(shape) < _MOST_VALUES and _is_smooth(math.prod(shape))


def _maps(weights: Array, shape: tuple[int, ...]) -> tuple[Array | np.ndarray, Array | int]:
    """The weights that the kernel applies, and the number that it leaves to us."""
    if weights.size == 1:
        return np.zeros(0, np.complex64), weights.reshape(())
    return jnp.broadcast_to(weights, (len(weights), *shape)).astype(np.complex64), 1


def fourier(image: Array, weights: Array, positions: Array) -> Array:
    """`fft2(weights * image).reshape(len(weights), -1)[:, positions]`."""
    maps, factor = _maps(weights, image.shape)
    result = jax.ShapeDtypeStruct((len(weights), positions.size), np.complex64)
    table = len(weights), *image.shape
    return factor * _call("fourier", result, table, image.astype(np.complex64), maps, positions)


def fourier_transpose(
    samples: Array, weights: Array, positions: Array, shape: tuple[int, ...]
) -> Array:
    """Without conjugation, and for `positions` that do not repeat."""
    check_shapes(samples=(samples, (len(weights), positions.size)))
    (maps, factor), result = _maps(weights, shape), jax.ShapeDtypeStruct(shape, np.complex64)
    table = len(weights), *shape
    return _call("fourier_transpose", result, table, factor * samples, maps, positions)


@functools.cache
def _dct_table(size: int) -> tuple[int, int, int]:
    """Near a square, of an even height and a width that is a multiple of 16."""
    rest = size // (8 * _LANES)
    half = max(n for n in range(1, math.isqrt(4 * rest) + 1) if rest % n == 0)
    return 1, 2 * half, size // (4 * half)


def has_dct(size: int) -> bool:
    return size % (8 * _LANES) == 0 and 0 < size < _MOST_VALUES and _is_smooth(size)


def _dct(name: str, size: int, length: int, *arrays: Array) -> Array:
    table, result = _dct_table(size), jax.ShapeDtypeStruct((length,), np.float32)
    return _call(name, result, table, *arrays, height=np.int64(table[1]))


def dct(x: Array, frequencies: Array, phases: Array) -> Array:
    """`(phases * fft(v)[frequencies]).real`, where v is x's even entries, then its odd reversed."""
    check_shapes(phases=(phases, frequencies.shape))
    return _dct("dct", x.size, frequencies.size, x, frequencies, phases)


def dct_transpose(y: Array, frequencies: Array, phases: Array, size: int) -> Array:
    check_shapes(phases=(phases, frequencies.shape), y=(y, frequencies.shape))
    return _dct("dct_transpose", size, size, y, frequencies, phases)
