"""A scan whose rays were taken at other angles than A's.

x absorbs most of that error, and leaves a residual no larger than harmless flicker does. But the
usual mistakes each leave a known shape: the part of their change to y that no x could have made.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.default import alignment
from vampjax.linear.least_squares import FITTING_STEPS, along, left_over
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.base import Problem

# Of what least squares leaves. Other defects seldom reach a third at a harmful size.
_SHARE = 1 / 3
# A change of y, as the shift in bins that would be as large.
_HARMFUL = 0.3
# Of what least squares leaves. Interpolation alone takes away up to three quarters.
_RESOLVED = 0.1


class Findings(NamedTuple):
    """The angles may span twice A's, or be off in step with the view, or as in a fan the bin."""

    are_wrong: Array
    are_sole_cause: Array  # also of what looks like a misplaced axis or a wide object


def _first_half(grid: Array, axis: int) -> Array:
    """Stretched over the whole axis. Every entry lies between two, so all are blurred alike."""
    places = np.arange(grid.shape[axis])
    weights = (0.25 + places % 2 / 2).reshape(-1, *[1] * (grid.ndim - 1 - axis))
    before, after = (jnp.take(grid, places // 2 + step, axis) for step in (0, 1))
    return before + weights.astype(grid.dtype) * (after - before)


def examine(A: Flat, problem: Problem, model: Array, residual: Array, shift: Array) -> Findings:
    """`model` is Ax on all rows without their weights, and `shift` is from `alignment`."""
    if len(axes := alignment.scan_axes(A)) < 2:
        return Findings(jnp.asarray(False), jnp.asarray(False))
    weights, grid = A.unweighted()[1], model.reshape(A.operator.output_shape)
    y = (model + ratio(residual, weights)).reshape(grid.shape)

    def along_axis(axis: int) -> tuple[Array, Array, Array, Array]:
        means = jnp.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1).mean(1)
        places = lax.broadcasted_iota(grid.dtype, grid.shape, axis) - (grid.shape[axis] - 1) / 2
        slope = jnp.asarray(jnp.gradient(grid, axis=axis))
        return jnp.var(means), places.ravel(), slope.ravel(), (_first_half(y, axis) - grid).ravel()

    spreads, places, slopes, halved = map(jnp.stack, zip(*map(along_axis, axes), strict=True))
    # Every view holds the whole object, and so has the same sum.
    views, bins = jnp.argmin(spreads), jnp.argmax(spreads)
    shapes = slopes[bins], slopes[views] * places[views], slopes[views] * places[bins]
    changes = jnp.stack([residual, *(v * weights for v in (halved[views], *shapes))])
    changes *= problem.live_rows
    left = lax.map(lambda change: left_over(problem.A, change, FITTING_STEPS), changes)
    (whole, by_halving), energies = jnp.sum(left[:2] ** 2, 1), jnp.sum(changes**2, 1)
    harmful = _HARMFUL**2 * energies[2]
    is_full_turn = (by_halving < _RESOLVED * whole) & (energies[1] > harmful)

    # A shift comes first. It and a warp each look somewhat like the other.
    sizes, explained = lax.map(lambda v: along(v, left[0], problem.live_rows.sum()), left[2:])
    is_shown = explained[1:] > jnp.maximum(_SHARE * whole, explained[0])
    is_harmful = (sizes[1:] ** 2 * energies[3:] > harmful) | (jnp.abs(shift) > alignment.HARMFUL)
    is_plain = whole - explained[1:] < _SHARE * (whole - explained[0])
    return Findings(
        is_full_turn | jnp.any(is_shown & is_harmful), is_full_turn | jnp.any(is_plain & is_harmful)
    )
