"""`sparse()`: the posterior mean under a spike at 0 and Gaussian slabs that it fits to its input.

Values are in units of the noise's typical standard deviation per real number, and `noise` is its
variance in those units: 1, or a column. A complex entry has two `parts` and enters by its
magnitude.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from vampjax.denoisers.divergence import noisy_and_variance
from vampjax.denoisers.fitted import held
from vampjax.denoisers.separable import Garrote

# The fit sees only a histogram, so its cost does not grow with the signal.
_BINS, _EM_STEPS = 256, 60
# Per candidate: which components it has, the spike first, and which of them have a mean.
_IS_USED = np.array([[1, 1, 0, 0], [1, 1, 1, 1]] * 2, bool)
_IS_SHIFTED = np.array([[0, 0, 0, 0]] * 2 + [[0, 1, 1, 1]] * 2, bool) & _IS_USED
_IS_SLAB = np.arange(4) > 0


class Mixture(NamedTuple):
    """The components lie along the last axis."""

    weights: Array
    means: Array
    variances: Array

    def log_joint(self, values: Array, parts: int, noise: Array | int) -> Array:
        """Of each noisy value, along a new first axis, and each component."""
        spread, offsets = noise + self.variances, values[:, None] - self.means
        # An empty component gets no slope, where it would get NaN.
        is_empty = self.weights < 1e-30
        logs = jnp.log(jnp.where(is_empty, 1, self.weights))
        logs = jnp.where(is_empty, jnp.log(lax.stop_gradient(self.weights)), logs)
        return logs - (parts * jnp.log(spread) + offsets**2 / spread) / 2


def _histogram(values: Array) -> tuple[Array, Array]:
    """Bins that widen with the value. Each value is split between two, so the fit is smooth."""
    squeezed = jnp.arcsinh(values)
    top = jnp.maximum(jnp.max(jnp.abs(squeezed)), 1)
    position = (squeezed / top + 1) * (_BINS - 1) / 2
    lower = jnp.clip(position.astype(jnp.int32), 0, _BINS - 2)
    counts = jnp.zeros(_BINS, values.dtype).at[lower].add(lower + 1 - position)
    centres = jnp.sinh(top * jnp.linspace(-1, 1, _BINS, dtype=values.dtype))
    return centres, counts.at[lower + 1].add(position - lower)


def _mean(values: Array, weights: Array) -> Array:
    return jnp.sum(weights * values, axis=0) / jnp.maximum(jnp.sum(weights, axis=0), 1e-6)


def _fit(
    centres: Array, counts: Array, parts: int, noise: Array | int, is_used: Array, is_shifted: Array
) -> tuple[Mixture, Array]:
    """One candidate by EM, and its log evidence by the Bayesian information criterion."""
    size, zeros = jnp.sum(counts), jnp.zeros(4, counts.dtype)

    def step(_: Array, mixture: Mixture) -> Mixture:
        shares = counts[:, None] * jax.nn.softmax(mixture.log_joint(centres, parts, noise))
        # One imagined member keeps a component alive, for a signal that has yet to emerge.
        members = jnp.sum(shares, axis=0) + is_used
        precisions = (1 + mixture.variances) / (noise + mixture.variances)
        means = _mean(centres[:, None], shares * precisions) * is_shifted
        spread = _mean((centres[:, None] - means) ** 2 / parts - noise, shares * precisions**2)
        # A slab narrower than the noise could not be told from the spike.
        return Mixture(members / jnp.sum(members), means, jnp.maximum(spread, 1) * _IS_SLAB)

    weights = jnp.where(_IS_SLAB, zeros + 0.05, 1) * is_used
    top = jnp.maximum(jnp.max(jnp.abs(centres)), 1)
    variances = top ** (zeros + np.array([0, 1.7, 1.1, 0.5], counts.dtype)) * _IS_SLAB
    mixture = lax.fori_loop(0, _EM_STEPS, step, Mixture(weights / weights.sum(), zeros, variances))
    # Less what all candidates share near 0, or float32 would lose their differences.
    gains = jax.nn.logsumexp(mixture.log_joint(centres, parts, noise), axis=1)
    gains += jnp.minimum(centres**2 / jnp.ravel(noise), 9) / 2
    freedom = 2 * jnp.sum(is_used & _IS_SLAB) + jnp.sum(is_shifted)
    return mixture, jnp.sum(counts * gains) - freedom * jnp.log(size) / 2


def learn_mixture(values: Array, parts: int, noise: Array | int = 1) -> Mixture:
    """One slab or three, about 0 or not, each candidate weighed by its evidence."""
    count = 4 if parts == 1 else 2
    # Values under unequal noise cannot share a bin.
    histogram = (values, jnp.ones_like(values)) if jnp.ndim(noise) else _histogram(values)
    fit = jax.vmap(lambda *candidate: _fit(*histogram, parts, noise, *candidate))
    candidates, evidence = fit(_IS_USED[:count], _IS_SHIFTED[:count])
    weighed = candidates._replace(weights=candidates.weights * jax.nn.softmax(evidence)[:, None])
    return jax.tree.map(lambda field: field[_IS_USED[:count]], weighed)


class Sparse(struct.PyTreeNode):
    is_scale_free = is_separable = is_pruned = takes_map = True

    @property
    def steady(self) -> Garrote:
        """For errors that are not white. The fit would take them for signal, and keep them."""
        return Garrote()

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self.with_divergence(*noisy_and_variance(noisy, variance))[0]

    @jax.jit
    def with_divergence(
        self, noisy: Array, variance: Array, probe: Array | None = None
    ) -> tuple[Array, Array]:
        parts, size = 1 + jnp.iscomplexobj(noisy), jnp.abs(noisy)
        least = 1e-9 * lax.stop_gradient(jnp.max(size)) + jnp.finfo(size.dtype).tiny
        unit = deviation = jnp.maximum(jnp.sqrt(variance / parts), least).astype(size.dtype)
        noise: Array | int = 1
        if deviation.ndim:
            unit = jnp.exp(jnp.mean(jnp.log(deviation)))
            noise = (deviation.reshape(-1, 1) / unit) ** 2
        values = (size if parts == 2 else noisy).ravel() / unit
        mixture = learn_mixture(held(values), parts, noise)

        shares = jax.nn.softmax(mixture.log_joint(values, parts, noise))
        gains = mixture.variances / (noise + mixture.variances)
        guesses = mixture.means + gains * (values[:, None] - mixture.means)
        mean, gain = jnp.sum(shares * guesses, axis=1), jnp.sum(shares * gains, axis=1)
        # The slope of a posterior mean is the posterior's variance, in these units.
        doubt = jnp.sum(shares * (guesses - mean[:, None]) ** 2 / noise, axis=1)
        estimate = noisy.ravel() * gain if parts == 2 else unit * mean
        return estimate.reshape(noisy.shape), jnp.mean(gain + doubt / parts)


def sparse() -> Sparse:
    """For signals with few non-zeros, real or complex, in any units. It learns their prior.

    >>> noisy = jnp.zeros(200).at[::20].set(5.0) + 0.1 * jnp.cos(jnp.arange(200))
    >>> abs(sparse()(noisy, 0.01)[:3]).round(1).tolist()
    [5.0, 0.0, 0.0]
    """
    return Sparse()
