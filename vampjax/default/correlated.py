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

from vampjax.default.response import BANDS, depths
from vampjax.operators.flat import Flat, ratio, unflatten
from vampjax.problem.survey import central_point

_RINGS = 16
# In entries of y: from neighbours that share a thirtieth of their noise to nearly all of it.
_WIDTHS = 0.35 * 1.2 ** np.arange(14)
# How far a real scene's power strays from a smooth curve, as a share of it.
_ROUGHNESS = 0.3
# The fall in χ² that shows shared noise. It must also outweigh what even then is not explained.
_EVIDENCE = 10
# Too high a variance costs little, so the highest is taken whose error is this near the least.
_SLACK = 1.05
_SWEEPS = 200


def _tapered(spectrum: Array, side: float) -> Array:
    """A Hann window's three taps along every axis but the channels', with `side` for the outer."""
    for axis in range(spectrum.ndim - 1):
        spectrum += side * (jnp.roll(spectrum, 1, axis) + jnp.roll(spectrum, -1, axis))
    return spectrum


class _Cells(NamedTuple):
    """Frequencies of one radius and one response, with geometric means, which a grating leaves."""

    power: Array  # of y
    response: Array  # of AᵀA
    radius: Array  # squared, in cycles per entry
    counts: Array

    @classmethod
    def of(cls, power: Array, response: Array) -> "_Cells":
        """The last axis holds the channels."""
        shape = power.shape[:-1]
        grid = jnp.meshgrid(*map(jnp.fft.fftfreq, shape), indexing="ij", sparse=True)
        radius = sum(axis**2 for axis in grid)[..., None].astype(power.dtype) + max(shape) ** -2.0
        rings = (_RINGS * jnp.sqrt(radius / jnp.max(radius))).astype(int)
        labels = (depths(response) * _RINGS + jnp.minimum(rings, _RINGS - 1)).ravel()

        def sums(values: Array) -> Array:
            return jax.ops.segment_sum(values.ravel(), labels, (BANDS + 1) * _RINGS)

        counts, least = sums(jnp.ones_like(radius)), jnp.finfo(power.dtype).eps ** 2 / 4
        logs = (jnp.log(values + least).mean(-1) for values in (power, response, radius))
        power, response, radius = (jnp.exp(ratio(sums(values), counts)) for values in logs)
        return cls(power * math.exp(np.euler_gamma), response, radius, counts)

    def fit(self, signals: Array, noises: Array) -> tuple[Array, Array, Array]:
        """χ² and both spectra, for the best non-negative sums of these shapes."""
        weights = jnp.sqrt(self.counts / (6 + _ROUGHNESS**2 * self.counts))
        shapes = jnp.concatenate([signals * self.response, noises]) * weights / self.power
        units = ratio(1, jnp.max(shapes, axis=1))
        shapes *= units[:, None]
        gram, target = shapes @ shapes.T, shapes @ weights

        def sweep(_: Array, amounts: Array) -> Array:
            return amounts * ratio(target, gram @ amounts)

        amounts = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(target))
        of_signal, of_noise = jnp.split(amounts * units, [len(signals)])
        return jnp.sum((amounts @ shapes - weights) ** 2), of_signal @ signals, of_noise @ noises

    def white_equivalent(self, signal: Array, noise: Array) -> Array:
        """The white variance to tell a Wiener filter, for these spectra."""
        candidates = jnp.where(self.counts > 0, noise, 0)[:, None]
        passed = self.response * signal
        errors = signal * ratio(candidates, passed + candidates) ** 2
        errors += self.response * noise * ratio(signal, passed + candidates) ** 2
        errors = errors @ self.counts
        return jnp.max(candidates[:, 0] * (errors <= _SLACK * jnp.nanmin(errors)))


def _measured(A: Flat, channels: int, x: Array, residual: Array) -> _Cells | None:
    """None if y is not laid out as x is."""
    shape, layout = A.operator.input_shape, A.operator.output_shape
    layout = shape if math.prod(layout) == math.prod(shape) else layout
    if len(layout) != len(shape) or (channels > 1 and layout[-1] != channels):
        return None
    space = shape[: len(shape) - (channels > 1)]

    def spectrum(flat: Array, shape: tuple[int, ...]) -> Array:
        values = unflatten(flat, shape).reshape(*shape[: len(space)], channels)
        return jnp.fft.fftn(values, space, range(len(space)))

    point = central_point(A)
    kernel = spectrum(A(point), layout).sum(-1, keepdims=True)
    kernel /= spectrum(point, shape).sum(-1, keepdims=True)
    # This is y, but with its dead and wild rows filled in.
    whole = kernel * spectrum(x - jnp.mean(x), shape) + spectrum(residual, layout)
    # The window keeps out the borders, where a wrong A also leaves errors that rows share.
    scale = 1.5 ** len(space)
    power = jnp.abs(_tapered(whole, -1 / 2)) ** 2 / (scale * A.parts[1] * math.prod(space))
    return _Cells.of(power, _tapered(jnp.abs(kernel) ** 2, 1 / 4) / scale)


def equivalent_variance(A: Flat, channels: int, x: Array, residual: Array) -> Array:
    """The white noise's that best stands in for shared noise, or 0 if y shows none."""
    if (cells := _measured(A, channels, x, residual)) is None:
        return jnp.zeros((), x.dtype)
    widths = jnp.asarray(np.r_[0, _WIDTHS], x.dtype)
    bells = jnp.exp(-((2 * math.pi * widths[:, None]) ** 2) * cells.radius)
    signals = jnp.concatenate([bells, cells.radius[None] ** -1.5])
    fits = jax.vmap(lambda bell: cells.fit(signals, jnp.stack([bells[0], bell])))(bells)
    white, best = fits[0][0], jnp.argmin(fits[0])
    misfit, signal, noise = (values[best] for values in fits)
    is_shared = white - misfit > jnp.maximum(_EVIDENCE, misfit / 2)
    return jnp.where(is_shared, cells.white_equivalent(signal, noise), 0)
