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


def _spectra(count: int, height: int, width: int) -> int:
    """The floats that so many tables take."""
    return (count * -(-height // _LANES) * (width + 1) + 1) * 2 * _LANES


def _call(
    name: str, result: jax.ShapeDtypeStruct, floats: list[int], *arrays: Any, **settings: Any
) -> Array:
    """XLA lends the working memory, as further results of so many `floats`."""
    memory = (jax.ShapeDtypeStruct((count,), np.float32) for count in floats)
    return jax.ffi.ffi_call(f"vampjax_{name}", (result, *memory))(*arrays, **settings)[0]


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
    floats = [_spectra(len(weights), *image.shape)]
    return factor * _call("fourier", result, floats, image.astype(np.complex64), maps, positions)


def fourier_transpose(
    samples: Array, weights: Array, positions: Array, shape: tuple[int, ...]
) -> Array:
    """Without conjugation, and for `positions` that do not repeat."""
    check_shapes(samples=(samples, (len(weights), positions.size)))
    (maps, factor), result = _maps(weights, shape), jax.ShapeDtypeStruct(shape, np.complex64)
    floats = [_spectra(len(weights), *shape)]
    return _call("fourier_transpose", result, floats, factor * samples, maps, positions)


@functools.cache
def _dct_table(size: int) -> tuple[int, int]:
    """Near a square, of an even height and a width that is a multiple of 16."""
    rest = size // (8 * _LANES)
    half = max(n for n in range(1, math.isqrt(4 * rest) + 1) if rest % n == 0)
    return 2 * half, size // (4 * half)


def has_dct(size: int) -> bool:
    return size % (8 * _LANES) == 0 and 0 < size < _MOST_VALUES and _is_smooth(size)


def _dct(
    name: str, length: int, values: Array, signs: Array, frequencies: Array, phases: Array
) -> Array:
    check_shapes(phases=(phases, frequencies.shape))
    (height, width), result = _dct_table(signs.size), jax.ShapeDtypeStruct((length,), np.float32)
    floats = [_spectra(1, height, width), 4 * frequencies.size]
    return _call(name, result, floats, values, signs, frequencies, phases, height=np.int64(height))


def dct(x: Array, signs: Array, frequencies: Array, phases: Array) -> Array:
    """`(phases * fft(v)[frequencies]).real`.

    v is the even entries of `signs * x`, then the odd ones reversed. `signs` is int8.
    """
    check_shapes(x=(x, signs.shape))
    return _dct("dct", frequencies.size, x, signs, frequencies, phases)


def dct_transpose(y: Array, signs: Array, frequencies: Array, phases: Array) -> Array:
    check_shapes(y=(y, frequencies.shape))
    return _dct("dct_transpose", signs.size, y, signs, frequencies, phases)
