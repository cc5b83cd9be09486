"""Noise that neighbouring rows share, under a blur.

Seen rows predict such noise on the unseen ones, so the second stage takes it for signal and
amplifies it. The spectrum of y tells the two apart, since only the signal has been through A. It is
fitted as any falling spectrum times A's response, plus white noise, plus noise of one width.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.default.response import BANDS, depths, layout_of_y, squared_radii
from vampjax.operators.flat import Flat, ratio, unflatten

_RINGS = 16
# Of a Gaussian filter on white noise, in entries of y. Neighbours then share up to 98% of it.
_WIDTHS = np.r_[0, 0.35 * 1.2 ** np.arange(14)]
# How far a real scene's power strays from a smooth curve, as a share of it.
_ROUGHNESS = 0.3
# The least fall of χ² that shows shared noise, which must also halve it.
_EVIDENCE = 10
_SWEEPS = 200


class _Cells(NamedTuple):
    """Frequencies of one radius and one response. Their means are geometric, to ignore gratings."""

    power: Array  # of y
    response: Array  # of AᵀA
    radius: Array  # squared
    counts: Array

    @classmethod
    def of(cls, power: Array, response: Array) -> "_Cells":
        radius = squared_radii(power.shape).astype(power.dtype)
        rings = jnp.minimum(_RINGS * jnp.sqrt(radius / jnp.max(radius)), _RINGS - 1).astype(int)
        labels = jnp.where(radius > 0, depths(response) * _RINGS + rings, -1).ravel()
        least = jnp.finfo(power.dtype).eps ** 2 / 4
        logs = [jnp.log(values + least).ravel() for values in (power, response, radius)]
        columns = jnp.stack([*logs, jnp.ones_like(logs[0])], axis=1)
        *sums, counts = jax.ops.segment_sum(columns, labels, (BANDS + 1) * _RINGS).T
        power, response, radius = (jnp.exp(ratio(total, counts)) for total in sums)
        # The geometric mean of a Gaussian's periodogram is that much below its expected value.
        return cls(power * math.exp(np.euler_gamma), response, radius, counts)

    def fit(self, signals: Array, noises: Array) -> tuple[Array, Array, Array]:
        """χ² and both spectra, for the non-negative sums of these shapes that Whittle's likelihood
        prefers."""
        weights = self.counts / (6 + _ROUGHNESS**2 * self.counts)
        shapes = jnp.concatenate([signals * self.response, noises]) * (weights > 0) / self.power
        units = ratio(1, jnp.max(shapes, axis=1))
        shapes *= units[:, None]

        def sweep(_: Array, amounts: Array) -> Array:
            excess = ratio(1, amounts @ shapes)
            return amounts * ratio(shapes @ (weights * excess**2), shapes @ (weights * excess))

        amounts = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(units))
        excess = 1 / jnp.where(weights > 0, amounts @ shapes, 1)
        of_signal, of_noise = jnp.split(amounts * units, [len(signals)])
        return 2 * weights @ (excess - jnp.log(excess) - 1), of_signal @ signals, of_noise @ noises

    def white_equivalent(self, signal: Array, noise: Array) -> Array:
        """The white variance with which a Wiener filter does best on these spectra."""
        total = self.response * signal + noise[:, None]
        errors = signal * ratio(noise[:, None], total) ** 2
        errors += self.response * noise * ratio(signal, total) ** 2
        return noise[jnp.nanargmin(jnp.where(self.counts > 0, errors @ self.counts, jnp.inf))]

    def shared_noise(self) -> Array:
        """Its white equivalent, or 0 if white noise explains y about as well."""
        widths = jnp.asarray(2 * math.pi * _WIDTHS, self.power.dtype)
        bells = jnp.exp(-(widths[:, None] ** 2) * self.radius)
        signals = jnp.concatenate([bells, self.radius[None] ** -1.5])
        fits = jax.vmap(lambda bell: self.fit(signals, jnp.stack([bells[0], bell])))(bells)
        white, best = fits[0][0], jnp.argmin(fits[0])
        misfit, signal, noise = (values[best] for values in fits)
        is_shared = white - misfit > jnp.maximum(_EVIDENCE, misfit)
        return jnp.where(is_shared, self.white_equivalent(signal, noise), 0)


def _spectra(A: Flat, channels: int, x: Array, residual: Array) -> tuple[Array, Array] | None:
    """That of y's luminance and AAᵀ's response, on y's grid. None if y is no picture of x."""
    shape, layout = A.operator.input_shape, layout_of_y(A)
    if layout is None or (channels > 1 and layout[-1] != channels):
        return None
    axes = range(len(shape) - (channels > 1))
    strides = [max((shape[axis] - 1) // max(layout[axis] - 1, 1), 1) for axis in axes]
    coarse = [shape[axis] // strides[axis] for axis in axes]
    fine = np.multiply(coarse, strides).tolist()

    def spectrum(flat: Array, shape: tuple[int, ...], grid: list[int]) -> Array:
        values = unflatten(flat, shape).reshape(*shape[: len(axes)], channels)
        return jnp.fft.fftn(values.sum(-1), grid, axes)

    def aliased(values: Array) -> Array:
        folded = values.reshape([side for axis in axes for side in (strides[axis], coarse[axis])])
        return folded.mean([2 * axis for axis in axes])

    centre = np.ravel_multi_index([side // 2 for side in layout], layout)
    point = (jnp.arange(A.rows) == centre).astype(x.dtype)
    kernel = spectrum(A.adjoint(point), shape, fine).conj()
    if A.parts == (1, 2):
        kernel += 1j * spectrum(A.adjoint(jnp.roll(point, A.rows // 2)), shape, fine).conj()
    # Unlike y itself, this has no holes at dead or wild rows, and wraps around whatever A does.
    whole = aliased(kernel * spectrum(x - jnp.mean(x), shape, fine))
    whole = whole * spectrum(point, layout, coarse) + spectrum(residual, layout, coarse)
    whole = whole.at[(0,) * len(axes)].set(0) / math.sqrt(A.parts[1] * channels * whole.size)
    return whole, aliased(jnp.abs(kernel) ** 2)


def _tapered(values: Array, tap: Array) -> Array:
    """Add `tap` times both neighbours, along every axis."""
    for axis in range(values.ndim):
        values += tap * (jnp.roll(values, 1, axis) + jnp.roll(values, -1, axis))
    return values


def equivalent_variance(A: Flat, channels: int, x: Array, residual: Array) -> Array:
    """That of the white noise which best stands in for shared noise, or 0 if y shows none."""
    if (spectra := _spectra(A, channels, x, residual)) is None:
        return jnp.zeros((), x.dtype)
    whole, response = spectra

    def through_window(tap: Array) -> Array:
        gain = (1 + 2 * tap**2) ** whole.ndim
        power = jnp.abs(_tapered(whole, tap)) ** 2
        return _Cells.of(power / gain, _tapered(response, tap**2) / gain).shared_noise()

    # Wrong borders pass for shared noise without a Hann window, and its own leakage can with one.
    plain, windowed = lax.map(through_window, jnp.array([0, -0.5], x.dtype))
    return plain * (windowed > 0)
