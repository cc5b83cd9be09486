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
# On that misfit, which is only the part of the errors that x could not absorb.
_MARGIN = 4
# A share of x's variance. So much more noise moves a sound x by a fifth of it or less.
_MOVED = 0.01


def variance(problem: Problem, fit: Array, noise_var: Array) -> Array:
    """The variance at which to solve again if the linear `fit` leaves contradictions, or else 0."""
    squares = (problem.y - problem.A(fit)) ** 2
    misfit = mean_over(squares, problem.live_rows)
    ordinary = jnp.maximum(noise_var, robust_mean(squares, problem.live_rows))
    return jnp.where(misfit > _UNEVEN * ordinary, _MARGIN * misfit, 0)


def has_mattered(first: Array, second: Array) -> Array:
    """Whether the estimate hinges on the contradictions, given those at both variances."""
    return jnp.mean((first - second) ** 2) > _MOVED * jnp.var(second)
