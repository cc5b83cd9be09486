"""Saturated and one-bit measurements."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from vampjax.arguments import check_number, is_traced
from vampjax.noise.model import Fit, Gaussian, Noise
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import mean_over

# A bound that its prediction is sure of has no slope. Were all such rows let go, the rest would be
# at right angles to x, and x = 0 would fit them. So each takes this share from the mean slope.
_SHARED = 0.3
# Below this slope a row says nothing, and its lack of noise would bias a learned variance.
_LEAST_SLOPE = 0.01
# A share of y's variance by which x misses an entry, and one of y that is more than hot pixels.
_FAR, _MANY = 0.1, 0.1


class Clipped(Noise):
    """Expectation propagation: a bound becomes the Gaussian that moves a prediction as it would."""

    low: Array | float
    high: Array | float

    def _sides(self, y: Array) -> Array:
        """1 where y only bounds Ax + w from below, −1 where from above, and else 0."""
        # A limit that y cannot hold exactly was rounded on its way there.
        slack = 2 * jnp.finfo(y.dtype).eps * jnp.abs(y)
        return jnp.where(y - slack <= self.low, -1, (y + slack >= self.high) * 1)

    def is_exact(self, data: Gaussian) -> Array:
        return data.is_present & (self._sides(data.values) == 0)

    def can_learn(self, data: Gaussian) -> bool:
        """Not from bounds alone."""
        with jax.ensure_compile_time_eval():
            is_one_bit = not is_traced(self) and self.low == self.high
            return not is_one_bit and (is_traced(self, data) or bool(self.is_exact(data).any()))

    def is_contradicted(self, data: Gaussian, fitted: Array) -> Array:
        """A saturated detector reads less than Ax, never more. One-bit data have no such scale."""
        y, is_present, sides = data.values, data.is_present, self._sides(data.values)
        # The extremes may be mere codes for "too high" and "too low".
        is_reading = y > jnp.min(y, where=is_present, initial=jnp.inf)
        is_reading &= y < jnp.max(y, where=is_present, initial=-jnp.inf)
        leeway = 9 * data.variances + _FAR * data.mean((y - data.mean(y)) ** 2)
        is_missed = is_reading & (sides * (y - fitted) > jnp.sqrt(leeway))
        is_one_sided = jnp.all(sides > 0, where=is_present) | jnp.all(sides < 0, where=is_present)
        is_one_sided &= is_present.any()
        return is_one_sided | ((data.mean(is_missed) > _MANY) & (self.low < self.high))

    def _stand_in(self, data: Gaussian, prediction: Array, doubt: Array) -> Gaussian:
        sides, is_bound = self._sides(data.values), data.is_present & ~self.is_exact(data)
        limit, total = jnp.where(sides > 0, self.high, self.low), doubt + data.variances
        # Further on the wrong side than this, float32 loses the slope, which is then all but 1.
        margin = jnp.maximum(ratio(sides * (prediction - limit), jnp.sqrt(total)), -6)
        pull = jnp.exp(norm.logpdf(margin) - norm.logcdf(margin))
        slope = pull * (pull + margin)
        slope += _SHARED * (mean_over(slope.ravel(), is_bound.ravel()) - slope)
        is_used = is_bound & (slope > _LEAST_SLOPE)
        values = limit + sides * jnp.sqrt(total) * (margin + pull / slope)
        variances = jnp.where(is_used, total / slope - doubt, jnp.inf)
        return Gaussian(
            jnp.where(is_used, values, data.values), jnp.where(is_bound, variances, data.variances)
        )

    def first(self, data: Gaussian) -> Gaussian:
        mean = data.mean(data.values)
        return self._stand_in(data, mean, data.mean((data.values - mean) ** 2))

    def next(self, data: Gaussian, fit: Fit) -> Gaussian:
        return self._stand_in(data, fit.prediction, fit.doubt)


def clipped(low: float | None = None, high: float | None = None) -> Clipped:
    """For `noise=`: y at or beyond a limit only says that Ax + w was too.

    One-bit data have `low` = `high`, the threshold. An entry above it is then a 1, any other a 0.
    """
    if low is None and high is None:
        raise ValueError("clipped needs a limit: give low, high or both")
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    check_number("low", low, "a number below inf, or None", lambda value: value < math.inf)
    check_number("high", high, "a number above -inf, or None", lambda value: value > -math.inf)
    if not is_traced(low, high) and low > high:
        raise ValueError(f"low must not be above high; got {low} and {high}")
    return Clipped(low * 1.0, high * 1.0)
