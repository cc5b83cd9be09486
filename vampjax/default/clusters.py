"""Wild rows that lie together, as those of a lost view, a dead column or a patch do.

They back each other up, so x absorbs some of them and only the rest are found. The whole group is
therefore left out of another run, whose x then judges each row afresh.
"""

import math

import jax.numpy as jnp
from jax import Array

from vampjax.default.nearby import sum_nearby
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs

# Shorter slices of y hold several wild rows by chance.
_SHORTEST = 16
# A slice is suspect if this share of it is wild, and so many times the share in all of y.
_SHARE, _EXCESS = 1 / 8, 4
# A smaller share will do if its odds against chance have this logarithm.
_EVIDENCE = 10
# In standard deviations, and a share of a slice. A sound x misses a tenth of one by so much.
_MISSED, _LEAN = 3, 1 / 4
# How far the middle of a patch may lie from its rim.
_RADIUS = 3


def _slice_sums(inputs: Inputs, values: Array, axis: int) -> Array:
    shape = inputs.A.parts[1], *inputs.A.operator.output_shape
    if math.prod(shape[1:]) < _SHORTEST * shape[1 + axis]:
        return jnp.zeros_like(inputs.y)
    others = [other for other in range(len(shape)) if other != 1 + axis]
    grid = (values * inputs.live_rows).reshape(shape)
    return jnp.broadcast_to(jnp.sum(grid, others, inputs.y.dtype, keepdims=True), shape).ravel()


def slice_means(inputs: Inputs, values: Array, axis: int) -> Array:
    """For each row, the mean over the live rows that share its index on this axis of y."""
    return ratio(_slice_sums(inputs, values, axis), _slice_sums(inputs, inputs.live_rows, axis))


def _census(inputs: Inputs, is_wild: Array) -> tuple[Array, Array, Array]:
    """For each axis and row: its slice's wild entries, all of them, and the wild ones expected."""
    axes = range(len(inputs.A.operator.output_shape))
    counts, sizes = (
        jnp.stack([_slice_sums(inputs, rows, axis) for axis in axes]) / inputs.A.parts[1]
        for rows in (is_wild, inputs.live_rows)
    )
    return counts, sizes, sizes * mean_over(is_wild.astype(sizes.dtype), inputs.live_rows)


def in_slices(inputs: Inputs, is_wild: Array) -> Array:
    """The slices of y, such as a view, a detector bin or a column, that hold many wild rows."""
    counts, sizes, expected = _census(inputs, is_wild)
    return jnp.any(counts > jnp.maximum(_SHARE * sizes, _EXCESS * expected), 0) & inputs.live_rows


def beyond_chance(inputs: Inputs, is_wild: Array) -> Array:
    """The slices that hold more wild rows than if those fell anywhere, each on its own.

    x can put a whole view's error on the few rays that it was not asked to fit.
    """
    counts, _, expected = _census(inputs, is_wild)
    excess = ratio(counts, expected)
    evidence = counts * jnp.log(jnp.maximum(excess, 1)) - counts + expected
    return jnp.any((excess > _EXCESS) & (evidence > _EVIDENCE), 0) & inputs.live_rows


def lopsided(inputs: Inputs, marks: Array) -> Array:
    """The slices of a real y whose `marks`, from −1 to 1, lean to one side. Noise does not."""
    if inputs.A.parts[1] > 1:
        return jnp.zeros_like(inputs.live_rows)
    axes = range(len(inputs.A.operator.output_shape))
    means = jnp.stack([slice_means(inputs, marks, axis) for axis in axes])
    return jnp.any(jnp.abs(means) > _LEAN, 0) & inputs.live_rows


def absorbed(inputs: Inputs, residual: Array, is_fitted: Array) -> Array:
    """The slices of which x has taken in so much that none of their rows is wild any more."""
    is_missed = is_fitted & (residual**2 > _MISSED**2 * robust_mean(residual**2, is_fitted))
    return lopsided(inputs, jnp.sign(residual) * is_missed)


def in_patches(inputs: Inputs, is_wild: Array) -> Array:
    """The rows of a picture y that are near three or more adjacent wild ones."""
    is_wild = is_wild.reshape(-1, *inputs.A.operator.output_shape).any(0)
    is_joined = is_wild & (sum_nearby(jnp.int32(is_wild)) >= 3)
    is_near = sum_nearby(jnp.int32(is_joined), _RADIUS) > 0
    return jnp.tile(is_near.ravel(), inputs.A.parts[1]) & inputs.live_rows


def to_leave_out(is_clustered: Array, is_wild: Array, problem: Problem) -> Array:
    """The rows that another run starts without. None, if `problem` already lacks the clusters."""
    # Among many wild rows, that run might not find them all again.
    return (is_clustered | is_wild) & jnp.any(is_clustered & problem.live_rows)
