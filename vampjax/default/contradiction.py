"""Rows that contradict each other, as the lines of an MRI scan do once the object has moved.

Such errors grow with the signal, so a few strong rows hold most of them. The noise is learned from
the ordinary rows, and at that variance x reconciles the strong ones by huge moves where A is weak.
"""

import jax.numpy as jnp
from jax import Array

from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over, robust_mean

# The misfit of all rows, against that of the ordinary ones. Sound scans reach 1.4.
_UNEVEN = 2
# A row's energy against the mean. The centre of k-space is far above this, and a sinogram below.
_STRONG = 30
# On that misfit, which is only the part of the errors that x could not absorb.
_MARGIN = 4
# A share of x's variance. So much more noise moves a sound x by a fifth of it or less.
_MOVED = 0.01


def variance(problem: Problem, is_wild: Array, fitted: Array, noise_var: Array) -> Array:
    """The variance at which to solve again if the linear fit of y leaves contradictions, else 0."""
    y, is_tame = problem.y, problem.live_rows & ~is_wild
    squares, signal = (y - fitted) ** 2, jnp.minimum(y**2, fitted**2)
    # No other row stands in for such a one, so setting it aside settles nothing.
    is_strong = signal > _STRONG * mean_over(signal, problem.live_rows)
    counted = jnp.where(is_wild, jnp.minimum(squares, signal), squares)
    misfit = mean_over(counted, is_tame | is_strong)
    ordinary = jnp.maximum(noise_var, robust_mean(squares, is_tame))
    return jnp.where(misfit > _UNEVEN * ordinary, _MARGIN * misfit, 0)


def has_mattered(first: Array, second: Array) -> Array:
    """Whether the estimate hinges on the contradictions, given those at both variances."""
    return jnp.mean((first - second) ** 2) > _MOVED * jnp.var(second)
