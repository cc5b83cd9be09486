"""Signs of a constant in y that does not come from x."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.least_squares import along
from vampjax.operators.flat import LinearMap, ratio

# The share of x's squared error from which a wrong level of x is more than a prior's shrinking.
_LEVEL_SHARE = 0.1


def constants(size: int, parts: int) -> Array:
    """A row of ones for the real part, and one for the imaginary part if there is one."""
    return jnp.eye(parts, dtype=bool).repeat(size // parts, axis=1)


def _levels(flats: Array, values: Array) -> Array:
    return ratio(flats @ values, jnp.sum(flats**2, 1))


def beyond_levels(flats: Array, values: Array) -> Array:
    """What the best constant x leaves of `values`. `flats` are the y of `constants`."""
    return values - _levels(flats, values) @ flats


def is_present(
    A: LinearMap,
    baselines: Array,
    residual: Array,
    unfitted: Array,
    flats: Array,
    mse: Array,
    harmful: Array,
) -> Array:
    """Whether y holds more than the `harmful` energy of one of the `baselines`.

    `unfitted` is the residual of an estimate that has not absorbed it, and `flats` are the y of the
    constant x. Those are nearly constant under 0/1 masks, where any shrunk x leaves a mean.
    """
    rows, rest = jnp.sum(baselines), beyond_levels(flats, unfitted)

    def is_left(ones: Array) -> Array:
        shape = beyond_levels(flats, ones)
        # An error of x gathers along the directions that A amplifies, and this may be one.
        gain = ratio(jnp.mean(A.adjoint(shape) ** 2) * rows, shape @ shape)
        has_its_shape = along(shape, rest, rows / jnp.maximum(gain, 1))[1] > 0
        spoils_x = jnp.mean(_levels(flats, residual) ** 2) > _LEVEL_SHARE * mse
        in_unfitted, in_residual = (along(ones, v, rows)[1] > harmful for v in (unfitted, residual))
        return (in_unfitted & has_its_shape) | (in_residual & spoils_x)

    return lax.map(is_left, baselines.astype(residual.dtype)).any()
