"""Chosen rows of the orthonormal DCT-II of any length, tuned for XLA.

Makhoul's reordering turns the DCT into one real FFT of length N = n₁n₂, which is split in four
steps. The first, of length n₁, is a small matrix product: that needs no transpose and keeps only
the half of the spectrum that a real signal determines. The second is a batch of FFTs of length
n₂. The DCT's own twiddle touches only the kept rows. A prime N has n₁ = 1, one plain FFT.
"""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax


def _radix(size: int) -> int:
    limit = 64 if size > 2**18 else 32
    return max(n for n in range(1, limit + 1) if size % n == 0)


def _first_step(radix: int, dtype: np.dtype) -> np.ndarray:
    """The non-redundant rows of a real DFT matrix, real parts above imaginary parts."""
    angles = -2 * np.pi * np.outer(np.arange(radix // 2 + 1), np.arange(radix)) / radix
    return np.concatenate([np.cos(angles), np.sin(angles)]).astype(dtype)


class PartialDCT(struct.PyTreeNode):
    """`gains * dct(x, norm="ortho")[rows]` and its transpose."""

    size: int = struct.field(pytree_node=False)
    twiddles: Array
    positions: Array
    phases: Array

    @classmethod
    def plan(cls, size: int, rows: Array, gains: Array) -> "PartialDCT":
        radix, dtype = _radix(size), gains.dtype
        products = jnp.outer(jnp.arange(radix // 2 + 1), jnp.arange(size // radix))
        # A row in the dropped half of the spectrum is the conjugate of its mirror image.
        is_mirrored = rows % radix > radix // 2
        source = jnp.where(is_mirrored, size - rows, rows)
        angles = jnp.where(is_mirrored, rows, -rows).astype(dtype) * (np.pi / (2 * size))
        norms = jnp.sqrt(jnp.where(rows == 0, 1, 2).astype(dtype) / size)
        return cls(
            size=size,
            twiddles=jnp.exp(-2j * np.pi / size * products.astype(dtype)),
            positions=source % radix * (size // radix) + source // radix,
            phases=gains * norms * jnp.exp(1j * angles),
        )

    def __call__(self, x: Array) -> Array:
        radix = _radix(self.size)
        reordered = jnp.concatenate([x[::2], x[1::2][::-1]]).reshape(radix, -1)
        parts = jnp.matmul(_first_step(radix, x.dtype), reordered, precision="highest")
        half = lax.complex(*jnp.split(parts, 2))
        spectrum = jnp.fft.fft(half * self.twiddles.astype(half.dtype)).ravel()
        kept = spectrum.at[self.positions].get(mode="promise_in_bounds")
        return (kept * self.phases.astype(half.dtype)).real

    def transpose(self, y: Array) -> Array:
        dtype = jnp.promote_types(y.dtype, jnp.complex64)
        spectrum = jnp.zeros(self.twiddles.size, dtype)
        spectrum = spectrum.at[self.positions].add(
            y * self.phases.astype(dtype), mode="promise_in_bounds"
        )
        half = jnp.fft.fft(spectrum.reshape(self.twiddles.shape)) * self.twiddles.astype(dtype)
        parts = jnp.concatenate([half.real, -half.imag])
        matrix = np.ascontiguousarray(_first_step(_radix(self.size), y.dtype).T)
        reordered = jnp.matmul(matrix, parts, precision="highest").ravel()
        evens = (self.size + 1) // 2
        pairs = jnp.stack([reordered[:evens], reordered[::-1][:evens]], axis=-1)
        return pairs.ravel()[: self.size]
