"""Windows around each entry of a picture. They do not reach across its colours."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from vampjax.denoisers.planes import is_multichannel


def _reduced(
    values: Array, radius: int, start: float, join: Callable[[Array, Array], Array]
) -> Array:
    for axis in range(2 if is_multichannel(values.shape) else values.ndim):
        window = [1 + 2 * radius * (other == axis) for other in range(values.ndim)]
        values = lax.reduce_window(values, start, join, window, [1] * values.ndim, "SAME")
    return values


def highest_nearby(values: Array, radius: int = 1) -> Array:
    return _reduced(values, radius, -jnp.inf, lax.max)


def lowest_nearby(values: Array, radius: int = 1) -> Array:
    return _reduced(values, radius, jnp.inf, lax.min)


def sum_nearby(values: Array, radius: int = 1) -> Array:
    return _reduced(values, radius, 0, lax.add)
