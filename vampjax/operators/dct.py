"""Chosen rows of the orthonormal DCT-II of any length, tuned for XLA.

Makhoul's reordering turns the DCT into one real FFT of length N = n₁n₂n₃, taken one factor at a
time. The first is a small matrix product: that needs no transpose and keeps only the half of the
spectrum that a real signal determines. The second is another, there only to keep the last, a batch
of FFTs, inside the cache. The DCT's own twiddle touches only the kept rows. A prime N has
n₁ = n₂ = 1, one plain FFT.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from vampjax.native import fft
from vampjax.native.twin import either

_FASTEST_FFT = 2**11


def _factors(size: int) -> tuple[int, int, int]:
    def divisor(number: int, limit: int) -> int:
        return max(n for n in range(1, limit + 1) if number % n == 0)

    first = divisor(size, 64 if size > 2**20 else 32)
    excess = size // first // _FASTEST_FFT
    second = divisor(size // first, min(excess, 16)) if excess >= 4 else 1
    return first, second, size // first // second


def _first_step(n1: int, dtype: np.dtype) -> np.ndarray:
    """The non-redundant rows of a real DFT matrix, each as a real and an imaginary part."""
    angles = -2 * np.pi * np.outer(np.arange(n1 // 2 + 1), np.arange(n1)) / n1
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, n1).astype(dtype)


def _second_step(n1: int, n2: int, dtype: np.dtype) -> np.ndarray:
    """Per row of the first step, a DFT matrix with the twiddle folded in, in real numbers."""
    frequencies = np.arange(n1 // 2 + 1)[:, None] + n1 * np.arange(n2)
    angles = -2 * np.pi * frequencies[..., None] * np.arange(n2) / (n1 * n2)
    cos, sin = np.cos(angles), np.sin(angles)
    return np.block([[cos, -sin], [sin, cos]]).astype(dtype)


def _product(matrix: np.ndarray, values: Array) -> Array:
    return jnp.matmul(np.ascontiguousarray(matrix), values, precision="highest")


def _positions(size: int, frequencies: Array) -> Array:
    n1, n2, n3 = _factors(size)
    return (frequencies % n1 * n2 + frequencies // n1 % n2) * n3 + frequencies // (n1 * n2)


def _twiddled(real: Array, imag: Array, *twiddles: Array) -> tuple[Array, Array]:
    """In real numbers, which XLA multiplies faster than complex ones."""
    first, second = (factor.astype(real.dtype) for factor in twiddles)
    for cos, sin in [first[:, :, None], second][: 1 + (second.shape[1] > 1)]:
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    return real, imag


def _forward(x: Array, signs: Array, frequencies: Array, phases: Array, *twiddles: Array) -> Array:
    (n1, n2, n3), x = _factors(x.size), x * signs.astype(x.dtype)
    reordered = jnp.concatenate([x[::2], x[1::2][::-1]]).reshape(n1, -1)
    parts = _product(_first_step(n1, x.dtype), reordered)
    if n2 > 1:
        parts = _product(_second_step(n1, n2, x.dtype), parts.reshape(-1, 2 * n2, n3))
    parts = parts.reshape(-1, 2, n2, n3)
    spectrum = jnp.fft.fft(lax.complex(*_twiddled(parts[:, 0], parts[:, 1], *twiddles))).ravel()
    kept = spectrum.at[_positions(x.size, frequencies)].get(mode="promise_in_bounds")
    return (kept * phases.astype(kept.dtype)).real


def _transpose(
    y: Array, signs: Array, frequencies: Array, phases: Array, *twiddles: Array
) -> Array:
    size = signs.size
    (n1, n2, n3), dtype = _factors(size), jnp.promote_types(y.dtype, jnp.complex64)
    kept = jnp.zeros((n1 // 2 + 1) * n2 * n3, dtype).at[_positions(size, frequencies)]
    spectrum = kept.add(y * phases.astype(dtype), mode="promise_in_bounds")
    half = jnp.fft.fft(spectrum.reshape(-1, n2, n3))
    real, imag = _twiddled(half.real, half.imag, *twiddles)
    # Unlike a concatenation, a choice shares one pass over memory with the twiddle.
    parts = jnp.where(np.array([True, False])[:, None, None], real[:, None], -imag[:, None])
    if n2 > 1:
        parts = _product(_second_step(n1, n2, y.dtype).mT, parts.reshape(-1, 2 * n2, n3))
    reordered = _product(_first_step(n1, y.dtype).T, parts.reshape(-1, n2 * n3)).ravel()
    evens = (size + 1) // 2
    x = jnp.stack([reordered[:evens], reordered[::-1][:evens]], axis=-1).ravel()[:size]
    return x * signs.astype(x.dtype)


def _native_forward(x: Array, signs: Array, frequencies: Array, phases: Array, *_: Array) -> Array:
    return fft.dct(x, signs, frequencies, phases)


def _native_transpose(
    y: Array, signs: Array, frequencies: Array, phases: Array, *_: Array
) -> Array:
    return fft.dct_transpose(y, signs, frequencies, phases)


class PartialDCT(struct.PyTreeNode):
    """`gains * dct(signs * x, norm="ortho")[rows]` and its transpose. Signs default to 1."""

    size: int = struct.field(pytree_node=False)
    twiddles: tuple[Array, Array]  # the two factors of a table that would be as large as x
    frequencies: Array  # of the FFT, one for each row
    phases: Array

    @classmethod
    def plan(cls, size: int, rows: Array, gains: Array) -> "PartialDCT":
        (n1, n2, n3), dtype = _factors(size), gains.dtype

        def twiddle(frequencies: Array) -> Array:
            angles = -2 * np.pi / size * jnp.outer(frequencies, jnp.arange(n3)).astype(dtype)
            return jnp.stack([jnp.cos(angles), jnp.sin(angles)])

        # A row in the dropped half of the spectrum is the conjugate of its mirror image.
        is_mirrored = rows % n1 > n1 // 2
        angles = jnp.where(is_mirrored, rows, -rows).astype(dtype) * (np.pi / (2 * size))
        norms = jnp.sqrt(jnp.where(rows == 0, 1, 2).astype(dtype) / size)
        return cls(
            size=size,
            twiddles=(twiddle(jnp.arange(n1 // 2 + 1)), twiddle(n1 * jnp.arange(n2))),
            frequencies=jnp.where(is_mirrored, size - rows, rows),
            phases=gains * norms * jnp.exp(1j * angles),
        )

    def __call__(self, x: Array, signs: Array | None = None) -> Array:
        return self._run(_forward, _native_forward, x, signs)

    def transpose(self, y: Array, signs: Array | None = None) -> Array:
        return self._run(_transpose, _native_transpose, y, signs)

    def _run(
        self,
        plain: Callable[..., Array],
        native: Callable[..., Array],
        values: Array,
        signs: Array | None,
    ) -> Array:
        signs = jnp.broadcast_to(np.int8(1) if signs is None else signs, self.size)
        is_suited = fft.has_dct(self.size) and signs.dtype == jnp.int8
        arrays = values, signs, self.frequencies, self.phases, *self.twiddles
        return either(plain, native if is_suited else None, arrays)[0]
