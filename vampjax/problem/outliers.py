"""Tell wild entries of y from large ones."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.operators.flat import ratio

# Cutting squares at (3σ)² changes a Gaussian's variance by 0.5%, and withstands 1/9 wild values.
_CUT, _MOST_WILD = 9, 0.1
# Far more than separates the largest values of any signal with a spread of magnitudes.
_GAP = 4
# In standard deviations. Of Gaussian residuals, one in 10⁹ gets there by chance.
WILD = 6


def mean_over(values: Array, is_counted: Array) -> Array:
    total = jnp.sum(jnp.where(is_counted, values, 0), axis=-1)
    return ratio(total, jnp.sum(is_counted, axis=-1).astype(values.dtype))


def most_variance(mean_square: Array, count: Array) -> Array:
    """The most that `count` Gaussian values allow: three standard errors up, in the cube root.

    That of a mean square is nearly Gaussian (Wilson and Hilferty). Two values allow anything.
    """
    scatter = jnp.sqrt(2 / (9 * count)).astype(mean_square.dtype)
    least = 1 - scatter * (scatter + 3)
    return jnp.where(least > 0, mean_square / jnp.where(least > 0, least, 1) ** 3, jnp.inf)


def ascending(values: Array) -> Array:
    """`jnp.sort` by way of integers, which XLA sorts up to ten times faster on a CPU."""
    integers = jnp.iinfo(f"int{8 * values.dtype.itemsize}")

    def in_order(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integers.max, bits)

    ranked = jnp.sort(in_order(lax.bitcast_convert_type(values, integers.dtype)), stable=False)
    return lax.bitcast_convert_type(in_order(ranked), values.dtype)


def robust_mean(squares: Array, is_counted: Array) -> Array:
    """Huber's mean square along the last axis, which a few large values hardly move."""

    def refine(_: Array, mean: Array) -> Array:
        return mean_over(jnp.minimum(squares, _CUT * mean[..., None]), is_counted)

    return lax.fori_loop(0, 10, refine, mean_over(squares, is_counted))


def row_variances(residual: Array, reach: Array, is_counted: Array) -> Array:
    """A generous variance for each row: noise, plus an error of x that grows with its `reach`."""
    typical = robust_mean(reach, is_counted)
    is_weak = reach <= jnp.exp(mean_over(jnp.log(reach), is_counted & (reach > 0)))
    groups = is_counted & jnp.stack([is_weak, reach > typical])
    noise, slope = robust_mean(jnp.stack([residual**2, ratio(residual**2, reach)]), groups)
    slope -= noise * mean_over(ratio(1, reach), groups[1])
    # The 3 covers the scatter of a probed reach. A row far above the rest always gets more leeway.
    return jnp.maximum(noise, jnp.maximum(3 * slope, ratio(noise, 3 * typical)) * reach)


def beyond_gap(sizes: Array, is_counted: Array) -> Array:
    """The few `sizes` above the lowest wide gap, if there is one. No magnitude can upset this."""
    sizes = jnp.where(is_counted, sizes, 0)
    ranked, above = ascending(sizes), jnp.arange(sizes.size)[::-1]
    is_gap = (jnp.roll(ranked, -1) > _GAP * ranked) & (ranked > 0)
    is_gap &= above <= _MOST_WILD * jnp.sum(is_counted)
    return sizes > jnp.min(jnp.where(is_gap, ranked, jnp.inf))
