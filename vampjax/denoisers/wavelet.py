"""Shift-invariant wavelet shrinkage, for signals of any size and dimension."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import check_count
from vampjax.denoisers.divergence import noisy_and_variance
from vampjax.denoisers.planes import is_multichannel, opponent_basis

_ROOT = math.sqrt(3)
# Daubechies' four taps, scaled so that the undecimated transform is a Parseval frame.
_LOW = np.array([1 + _ROOT, 3 + _ROOT, 3 - _ROOT, 1 - _ROOT]) / 8
_HIGH = _LOW[::-1] * [1, -1, 1, -1]
_WINDOW = 5
# Energy below this multiple of the noise's is taken for noise.
_THRESHOLD = 3.1
# Over a window's samples, on top of that: with few, signal is harder to tell from noise.
_SCATTER = 10
# The second stage's level is mostly above the error, and the full threshold would blur there.
_STEADY_SHARE = 0.55


def _filter(values: Array, taps: np.ndarray, spacing: int, axis: int) -> Array:
    """Circular correlation with `taps` placed `spacing` apart. Negate that for the adjoint."""
    centre = len(taps) // 2
    terms = (
        float(tap) * jnp.roll(values, (centre - i) * spacing, axis) for i, tap in enumerate(taps)
    )
    return functools.reduce(jnp.add, terms)


def _split(bands: Array, spacing: int, axis: int, power: int = 1) -> Array:
    return jnp.concatenate([_filter(bands, taps**power, spacing, axis) for taps in (_LOW, _HIGH)])


def _nearby(squares: Array, axes: range, spacing: int) -> Array:
    for axis in axes:
        squares = _filter(squares, np.full(_WINDOW, 1 / _WINDOW), spacing, axis + 1)
    return squares


def _band_variances(variance: Array, axes: range, spacing: int) -> tuple[Array, Array]:
    """The noise's variance in the coarse band, and around each detail."""
    if not variance.ndim:
        return (variance / 2 ** len(axes),) * 2
    bands = variance[None]
    for axis in axes:
        bands = _split(bands, spacing, axis + 1, power=2)
    return bands[0], _nearby(bands[1:], axes, spacing)


def _merge(bands: Array, spacing: int, axis: int) -> Array:
    low, high = jnp.split(bands, 2)
    return _filter(low, _LOW, -spacing, axis) + _filter(high, _HIGH, -spacing, axis)


def _shrink(values: Array, variance: Array, axes: range, spacing: int, levels: int) -> Array:
    """Denoise this level's details by the energy around them, and the coarse band recursively."""
    bands = values[None]
    for axis in axes:
        bands = _split(bands, spacing, axis + 1)
    coarse_variance, variance = _band_variances(variance, axes, spacing)
    coarse, details = bands[0], bands[1:]
    if levels > 1:
        coarse = _shrink(coarse, coarse_variance, axes, 2 * spacing, levels - 1)
    energy = _nearby((details * details.conj()).real, axes, spacing)
    threshold = _THRESHOLD + _SCATTER / _WINDOW ** len(axes)
    level = (energy / (variance * threshold + 1e-37)).clip(max=1e6)
    bands = jnp.concatenate([coarse[None], details * (level**3 / (1 + level**3))])
    for axis in reversed(axes):
        bands = _merge(bands, spacing, axis + 1)
    return bands[0]


class Wavelet(struct.PyTreeNode):
    levels: int | None = struct.field(pytree_node=False)
    share: float = struct.field(pytree_node=False, default=1.0)  # of the threshold
    is_scale_free = is_unconstrained = takes_map = takes_grey = True

    @property
    def steady(self) -> "Wavelet":
        return self.replace(share=_STEADY_SHARE)

    @jax.jit
    def _denoise(self, noisy: Array, variance: Array) -> Array:
        has_channels, variance = is_multichannel(noisy.shape), self.share * variance
        axes = range(noisy.ndim - has_channels)
        deepest = int(math.log2(max(max(noisy.shape[: len(axes)]) / 4, 2)))
        levels = min(deepest, 8 // len(axes) + 1) if self.levels is None else self.levels
        if not has_channels:
            return _shrink(noisy, variance, axes, 1, levels)
        basis = opponent_basis(noisy.shape[-1]).astype(noisy.real.dtype)
        if variance.ndim:
            variance = jnp.matmul(variance, basis**2, precision="highest")
        planes = _shrink(jnp.matmul(noisy, basis, precision="highest"), variance, axes, 1, levels)
        return jnp.matmul(planes, basis.T, precision="highest")

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self._denoise(*noisy_and_variance(noisy, variance))


def wavelet(levels: int | None = None) -> Wavelet:
    """Shrink undecimated Daubechies coefficients by their neighbourhood's energy.

    It needs no training and takes 1-D signals, images and volumes, real or complex, of any size,
    wrapping at the borders. `levels` follows the size by default.
    """
    if levels is not None:
        check_count("levels", levels)
    return Wavelet(levels)
