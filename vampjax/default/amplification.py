"""Errors that neighbouring rows share, which unseen rows take for signal.

Wrong borders and correlated noise are such errors. Undoing a blur amplifies them most at the
frequencies that it passes least, so the estimate's power rises there. A real signal's is no higher
where the blur is weak than where it is strong, which is Picard's condition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.default.response import BANDS, depths, layout_of_y, squared_radii
from vampjax.driver import Run
from vampjax.operators.flat import Flat, ratio, unflatten
from vampjax.solution import Status

# How far a band's power may exceed a stronger band's, beyond the scatter of both.
_RISE = 1.3
# A share of x's variance. A linear deblurring misses about a tenth, and 1 dB is a quarter more.
_HARMFUL = 0.025
# The squared mean deviation over the variance. Stars, whose spectrum is rightly flat, have less.
_SPREAD = 0.2


class _Bands(NamedTuple):
    """The frequencies, grouped from those that A passes best to those that it passes least."""

    labels: Array
    counts: Array

    @classmethod
    def of(cls, response: Array) -> "_Bands":
        labels = depths(response).ravel()
        return cls(labels, jnp.bincount(labels, length=BANDS + 1)[:-1].astype(response.dtype))

    def sums(self, values: Array) -> Array:
        return jnp.zeros(BANDS + 1, values.dtype).at[self.labels].add(values.ravel())[:-1]

    @property
    def scatter(self) -> Array:
        """The factor by which chance can move a band's power."""
        return 1 + 3 * ratio(1, jnp.sqrt(self.counts))


def _may_be_coloured(A: Flat, bands: _Bands, residual: Array) -> Array:
    """Whether its spectrum has a hump.

    Of white noise, a fit leaves a dip where A is strong, and a plateau beyond.
    """
    shape, layout = A.operator.input_shape, layout_of_y(A)
    if layout is None:
        return jnp.asarray(True)
    power = jnp.abs(jnp.fft.fftn(unflatten(residual, layout), shape)) ** 2
    energies, counts = bands.sums(power), bands.counts
    levels, beyond = ratio(energies, counts), power.size - jnp.cumsum(counts)
    plateau = ratio(jnp.sum(power) - jnp.cumsum(energies), beyond)
    is_past_dip = levels > jax.lax.cummin(jnp.where(counts > 0, levels, jnp.inf))
    return jnp.any(is_past_dip & (beyond >= counts) & (levels > _RISE * bands.scatter * plateau))


def excess_share(A: Flat, response: Array, x: Array, residual: Array) -> Array:
    """The share of x's variance that breaks Picard's condition, under a blur of this `response`."""
    bands, signal = _Bands.of(response), unflatten(x, A.operator.input_shape)
    power = jnp.abs(jnp.fft.fftn(signal - jnp.mean(signal))) ** 2
    radii = bands.sums(jnp.sqrt(squared_radii(signal.shape)).astype(x.dtype))
    counts, scatter, energies = bands.counts, bands.scatter, bands.sums(power)

    # A denoiser can flatten the rise. So where errors are shared, x must fall as a photograph does.
    deviations = jnp.abs(x - jnp.mean(x))
    is_spread = jnp.mean(deviations) ** 2 > _SPREAD * jnp.mean(deviations**2)
    must_fall = is_spread & _may_be_coloured(A, bands, residual)
    # What each band would hold of the flattest signal.
    flattest = counts * jnp.where(must_fall, ratio(counts, radii) ** 2, 1)
    lowest = jax.lax.cummin(jnp.where(counts > 1, ratio(energies, flattest) * scatter, jnp.inf))
    allowed = jnp.where(counts > 0, _RISE * scatter * flattest * lowest, 0)
    # A few spikes have a spectrum full of fringes, and amplified errors are never sparse.
    is_sparse = jnp.mean(x**2 < 1e-4 * jnp.mean(x**2)) > 0.5
    excess = ratio(jnp.sum(jnp.maximum(energies - allowed, 0)), jnp.sum(power))
    return jnp.where(is_sparse, 0, excess)


def check_amplification(A: Flat, response: Array, run: Run, residual: Array) -> Run:
    share = excess_share(A, response, run.sound.x, residual)
    sound = run.sound._replace(mse=jnp.maximum(run.sound.mse, share * jnp.var(run.sound.x)))
    status = jnp.where(share > _HARMFUL, Status.AMPLIFIED.value, run.status)
    return run._replace(status=status, sound=sound)
