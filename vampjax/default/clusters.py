"""Wild rows that lie together, as those of a lost view, a dead column or a patch do.

They back each other up, so x absorbs some of them and only the rest are found. The whole group is
therefore left out of another run, whose x then judges each row afresh.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from vampjax.denoisers.planes import is_multichannel
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs

# Shorter slices of y hold several wild rows by chance.
_SHORTEST = 16
# A slice is suspect if this share of it is wild, and so many times the share in all of y.
_SHARE, _EXCESS = 1 / 8, 4
# How far the middle of a patch may lie from its rim.
_RADIUS = 3


def slice_means(inputs: Inputs, values: Array, axis: int) -> Array:
    """For each row, the mean over the live rows that share its index on this axis of y."""
    shape = inputs.A.parts[1], *inputs.A.operator.output_shape
    if math.prod(shape[1:]) < _SHORTEST * shape[1 + axis]:
        return jnp.zeros_like(inputs.y)
    others = [other for other in range(len(shape)) if other != 1 + axis]
    total, count = (
        jnp.sum(rows.reshape(shape), others, inputs.y.dtype, keepdims=True)
        for rows in (values * inputs.live_rows, inputs.live_rows)
    )
    return jnp.broadcast_to(ratio(total, count), shape).ravel()


def in_slices(inputs: Inputs, is_wild: Array) -> Array:
    """The slices of y, such as a view, a detector bin or a column, that hold many wild rows."""
    axes = range(len(inputs.A.operator.output_shape))
    shares = jnp.stack([slice_means(inputs, is_wild, axis) for axis in axes])
    least = jnp.maximum(_SHARE, _EXCESS * mean_over(is_wild.astype(shares.dtype), inputs.live_rows))
    return jnp.any(shares > least, axis=0) & inputs.live_rows


def in_patches(inputs: Inputs, is_wild: Array) -> Array:
    """The rows of a picture y that are near three or more adjacent wild ones."""
    shape = inputs.A.operator.output_shape
    axes = 2 if is_multichannel(shape) else len(shape)

    def count_nearby(is_chosen: Array, radius: int) -> Array:
        window = (2 * radius + 1,) * axes + (1,) * (len(shape) - axes)
        return lax.reduce_window(jnp.int32(is_chosen), 0, lax.add, window, [1] * len(shape), "SAME")

    is_wild = is_wild.reshape(-1, *shape).any(0)
    is_near = count_nearby(is_wild & (count_nearby(is_wild, 1) >= 3), _RADIUS) > 0
    return jnp.tile(is_near.ravel(), inputs.A.parts[1]) & inputs.live_rows
