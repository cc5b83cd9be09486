"""Signs that y piles up at an end of its range. That shrinks x, which no variance shows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.operators.flat import ratio
from vampjax.problem.outliers import ascending, mean_over
from vampjax.problem.setup import Inputs, Setup


class Saturation(NamedTuple):
    is_present: Array
    loss: Array  # the mean square that it may have cut from y


def _piles(y: Array, is_counted: Array, weights: Array) -> tuple[Array, Array]:
    """Whether there is one, and the weighted energy that was cut off."""
    rows = jnp.sum(is_counted)
    ranked = ascending(jnp.where(is_counted, y, jnp.inf))
    index = jnp.arange(ranked.size)
    # From the lowest value up, and from the highest down.
    ends = jnp.stack([ranked, ranked[(rows - 1 - index) % ranked.size]])
    depths = jnp.where(index < rows, ends - ends[:, :1], 0)
    counts = jnp.sum((depths == 0) & (index < rows), axis=1, keepdims=True)
    # Whole numbers tie too, but then the next value is at least as frequent as the last.
    following = jnp.take_along_axis(depths, counts * jnp.array([1, 2]) - jnp.arange(2), axis=1)
    is_piled = (counts > 2 + rows / 200) & (following[:, :1] != following[:, 1:])
    # A tail thins out, so it reached about twice as far out as the same number of values reach in.
    # Zeros are spared, since rays that miss the object and empty bins give them too.
    is_mirrored = is_piled & (ends[:, :1] != 0) & (index < 2 * counts)
    losses = jnp.sum(jnp.where(is_mirrored, (2 * depths) ** 2, 0), axis=1)
    losses *= mean_over(weights**2, is_counted & (y == ends[:, :1]))
    return is_piled.any(), losses.sum()


def saturation(inputs: Inputs, setup: Setup) -> Saturation:
    y, is_counted, weights = inputs.detected(setup)
    # Each colour has a range of its own.
    by_colour = (rows.reshape(-1, inputs.colours).T for rows in (y, is_counted, weights))
    is_piled, losses = jax.vmap(_piles)(*by_colour)
    return Saturation(is_piled.any(), ratio(losses.sum(), jnp.sum(is_counted)))
