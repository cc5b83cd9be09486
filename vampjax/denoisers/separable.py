"""Denoisers that treat each entry alone, with their divergences in closed form."""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.arguments import check_number
from vampjax.denoisers.divergence import noisy_and_variance
from vampjax.denoisers.fitted import refitting, valued
from vampjax.operators.flat import ratio

# Of the threshold: the width over which a solve's derivative takes its slope to rise.
_ROUNDING = 0.05


class BernoulliGaussian(struct.PyTreeNode):
    sparsity: Array | float
    variance: Array | float
    is_separable = takes_map = True

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self.with_divergence(*noisy_and_variance(noisy, variance))[0]

    def with_divergence(
        self, noisy: Array, variance: Array, probe: Array | None = None
    ) -> tuple[Array, Array]:
        parts = 1 + jnp.iscomplexobj(noisy)
        variance = jnp.maximum(variance, 1e-30 * self.variance)
        gain = self.variance / (self.variance + variance)
        energy = gain * jnp.abs(noisy) ** 2 / variance
        prior = jnp.log(self.sparsity) - jnp.log1p(-self.sparsity)
        log_odds = prior + parts / 2 * (energy - jnp.log1p(self.variance / variance))
        active, inactive = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
        slopes = active * (1 + inactive * energy)
        divergence = jnp.mean(gain * slopes) if jnp.ndim(gain) else gain * jnp.mean(slopes)
        return gain * active * noisy, divergence


def bernoulli_gaussian(sparsity: float, variance: float = 1.0) -> BernoulliGaussian:
    """The posterior mean when a fraction `sparsity` of entries is N(0, `variance`), the rest 0.

    >>> bernoulli_gaussian(0.1, 1.0)(jnp.array([0.01, 2.0]), 1e-4).round(2).tolist()
    [0.0, 2.0]
    """
    check_number("sparsity", sparsity, "the non-zero fraction, in (0, 1]", lambda s: 0 < s <= 1)
    check_number("variance", variance, "finite and above 0", lambda v: 0 < v < math.inf)
    return BernoulliGaussian(sparsity * 1.0, variance * 1.0)


def shrink(values: Array, threshold: Array) -> tuple[Array, Array]:
    """Soft-threshold real or complex values, and return the divergence of each."""
    size = jnp.abs(values)
    is_kept = size > threshold
    cut = threshold / jnp.where(is_kept, size, 1)
    slope = 1 - cut / 2 if jnp.iscomplexobj(values) else jnp.ones_like(size)
    return jnp.where(is_kept, values * (1 - cut), 0), jnp.where(is_kept, slope, 0)


def _with_rounded_slope(estimate: Array, values: Array, threshold: Array) -> Array:
    """`estimate`, with the derivative of a threshold whose corner is rounded.

    The exact one holds only until an entry crosses it, and can leave a fixed point singular.
    """
    width = _ROUNDING * threshold
    excess = jnp.abs(values) - threshold
    sizes = jnp.where(width > 0, width * jax.nn.softplus(ratio(excess, width)), excess)
    rounded = values * ratio(sizes, jnp.abs(values))
    return valued(jax.lax.stop_gradient(estimate), rounded)


class Garrote(struct.PyTreeNode):
    """The non-negative garrote at 2σ. It hardly shrinks large values, yet is never steep."""

    is_scale_free = is_separable = takes_map = True

    def __call__(self, noisy: Array, variance: Array) -> Array:
        size, threshold = jnp.abs(noisy), 2 * jnp.sqrt(variance)
        is_kept = size > threshold
        return jnp.where(is_kept, noisy * (1 - (threshold / jnp.where(is_kept, size, 1)) ** 2), 0)


def sure_threshold(values: Array, variance: Array) -> Array:
    """The threshold that minimises Stein's unbiased estimate of the risk.

    The minimum is a soft one over a grid, so the threshold moves smoothly with the data.
    """
    deviation = jnp.sqrt(variance)
    size = (jnp.abs(values) / jnp.where(deviation > 0, deviation, 1)).ravel()
    grid = jnp.linspace(0.0, 4.0, 33, dtype=size.dtype)

    def risk(threshold: Array) -> Array:
        slope = 1 - threshold / (2 * size) if jnp.iscomplexobj(values) else 1
        return jnp.sum(jnp.where(size > threshold, threshold**2 + 2 * slope, size**2))

    risks = jax.lax.map(risk, grid)
    weights = jax.nn.softmax(-risks / (0.1 * math.sqrt(size.size) + 1))
    # The minimum's own slope is mostly chance, and at a minimum its trend hardly moves the error.
    return deviation * jax.lax.stop_gradient(jnp.sum(weights * grid))


class SoftThreshold(struct.PyTreeNode):
    threshold: Array | float | None
    is_scale_free = is_separable = takes_map = True

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self.with_divergence(*noisy_and_variance(noisy, variance))[0]

    def with_divergence(
        self, noisy: Array, variance: Array, probe: Array | None = None
    ) -> tuple[Array, Array]:
        if self.threshold is None:
            threshold = sure_threshold(noisy, variance)
        else:
            threshold = self.threshold * jnp.sqrt(variance)
        estimate, slopes = shrink(noisy, threshold)
        if refitting.value:
            estimate = _with_rounded_slope(estimate, noisy, threshold)
        return estimate, jnp.mean(slopes)


def soft_threshold(threshold: float | None = None) -> SoftThreshold:
    """Soft thresholding, for sparse signals with an unknown prior.

    `threshold` counts standard deviations of the noise. By default SURE picks it at each call.
    """
    if threshold is not None:
        check_number("threshold", threshold, "finite, 0 or more", lambda t: 0 <= t < math.inf)
    return SoftThreshold(threshold)
