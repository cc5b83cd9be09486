"""A y that is shifted against A's model, as a sinogram is whose axis of rotation is misplaced.

x absorbs most of such a shift as arcs and double edges, so the residual stays small. But what is
left has a known shape: the part of y's slope that no x could have made.
"""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.least_squares import FITTING_STEPS, along, left_over
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over

# An axis this short holds channels or coils, whose order means nothing.
_SHORTEST = 16
# The mean squared slope against y's variance. It is 1/2 in white noise.
_SMOOTH = 0.1
# Of the residual's energy. Sound scans reach a hundredth.
_SHARE = 0.1
# In entries. Half a bin blurs x, and a whole one leaves it behind a linear estimate.
HARMFUL = 0.75


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """Those along which entries have neighbours."""
    return [axis for axis, side in enumerate(shape) if side >= _SHORTEST]


def scan_axes(A: Flat) -> list[int]:
    """The long axes of y, if it is real."""
    return long_axes(A.operator.output_shape) if A.parts[1] == 1 else []


def _slopes(A: Flat, values: Array, is_live: Array) -> list[Array]:
    """Along each long axis. NaN where a row or one of its neighbours is missing."""
    grid, shape = jnp.where(is_live, values, jnp.nan), A.operator.output_shape
    slopes = (jnp.asarray(jnp.gradient(grid.reshape(shape), axis=a)).ravel() for a in scan_axes(A))
    return [jnp.where(is_live, slope, jnp.nan) for slope in slopes]


def can_show(A: Flat, problem: Problem) -> Array:
    """Whether y is smooth along some axis, so that a shift acts as its slope."""
    y, is_live = ratio(problem.y, A.unweighted()[1]), problem.live_rows
    squares = [jnp.nanmean(slope**2) for slope in _slopes(A, y, is_live)]
    variance = mean_over((y - mean_over(y, is_live)) ** 2, is_live)
    return jnp.any(jnp.asarray(squares) < _SMOOTH * variance)


def shift(A: Flat, problem: Problem, fitted: Array) -> Array:
    """How many entries later y comes than A's model of it, or 0 if the residual does not show."""
    weights = A.unweighted()[1]
    if not (slopes := _slopes(A, ratio(fitted, weights), problem.live_rows)):
        return jnp.zeros((), fitted.dtype)

    def fit(slope: Array) -> tuple[Array, Array]:
        is_known = ~jnp.isnan(slope)
        shape = left_over(A.replace(kept=is_known), jnp.nan_to_num(slope), FITTING_STEPS)
        residual = (problem.y - fitted) * is_known
        size, energy = along(-shape, residual, is_known.sum())
        share = ratio(energy, residual @ residual)
        return size, share * (share > _SHARE)

    sizes, shares = lax.map(fit, jnp.stack(slopes) * weights)
    return jnp.where(shares.max() > 0, sizes[shares.argmax()], 0)
