"""An object that reaches beyond x, so that the rays of a scan hold more than x has room for.

x piles the excess up along the outermost rays, as a bright rim, and the residual stays small. But a
real object does not know where the detector ends, so its projections have no step there.
"""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.operators.flat import Flat, ratio
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over

# The step's mean square, against that on the other rays. A tube that fills the field reaches 4.
_SHARPER = 6
# What then remains, against y's there or overall. A disc that fills the field reaches half of it.
_HARMFUL = 0.01
# Of the radius of x.
_MIDDLE = 0.85


def _curvature(values: Array, axis: int) -> Array:
    """The second difference, with the ends continued level."""
    widths = [(int(other == axis),) * 2 for other in range(values.ndim)]
    return jnp.diff(jnp.pad(values, widths, mode="edge"), 2, axis)


def _outermost(is_live: Array, axis: int) -> Array:
    before = jnp.cumsum(is_live, axis)
    return is_live & ((before == 1) | (before == is_live.sum(axis, keepdims=True)))


def _rings(picture: Array, y: Array) -> Array:
    """Whether its rim leaves the range of its middle on both sides, though y keeps to one sign."""
    places = jnp.meshgrid(*(jnp.linspace(-1, 1, side) for side in picture.shape), indexing="ij")
    is_middle = sum(place**2 for place in places) < _MIDDLE**2
    limits = (limit(picture, where=is_middle, initial=0) for limit in (jnp.min, jnp.max))

    def lesser_side(values: Array) -> Array:
        return jnp.minimum(jnp.mean(values**2 * (values < 0)), jnp.mean(values**2 * (values > 0)))

    is_ringing = lesser_side(picture - jnp.clip(picture, *limits)) > _HARMFUL * jnp.mean(picture**2)
    return is_ringing & (lesser_side(y) < _HARMFUL * jnp.mean(y**2))


def is_truncated(A: Flat, is_live: Array, problem: Problem, x: Array, residual: Array) -> Array:
    """`is_live` includes the wild rows, which `problem` and its `residual` leave out."""
    shape, picture = A.operator.output_shape, A.operator.input_shape
    if A.parts != (1, 1) or min(len(shape), len(picture)) < 2:
        return jnp.asarray(False)
    # The projection of x's Laplacian is the curvature of its projection, also past the last ray.
    laplacian = jnp.stack([_curvature(x.reshape(picture), a) for a in range(len(picture))]).sum(0)
    signals = jnp.stack([laplacian.ravel(), x, jnp.ones_like(x)])
    curvature, fitted, lengths = lax.map(A.unweighted()[0], signals)
    # The residual keeps its weights, so that a noisy end ray cannot pass for a step.
    step, y = residual - curvature, (fitted + residual) * problem.live_rows
    drop = jnp.maximum(step * jnp.sign(jnp.sum(y)), 0)
    energy = mean_over(y**2, problem.live_rows)

    def examine(axis: int) -> tuple[Array, Array]:
        is_end = _outermost(is_live.reshape(shape), axis).ravel()
        is_inner = is_live & ~is_end
        own = _curvature(fitted.reshape(shape), axis).ravel() * is_inner
        # Where the detector is wider than x, most end rays only graze a corner.
        weights = is_end * jnp.stack([jnp.ones_like(lengths), jnp.abs(lengths)])
        squares, sizes = ratio(jnp.stack([drop, fitted]) ** 2 @ weights.T, weights.sum(1))
        excess = squares - _SHARPER * mean_over(step**2, is_inner)
        is_harmful = jnp.any(excess > _HARMFUL * jnp.maximum(sizes, energy))
        return ratio(own @ curvature, jnp.linalg.norm(own)), is_harmful

    # The two curvatures agree along the detector, and not from view to view.
    likeness, is_harmful = map(jnp.stack, zip(*map(examine, range(len(shape))), strict=True))
    return is_harmful[jnp.argmax(likeness)] | _rings(x.reshape(picture), y)
