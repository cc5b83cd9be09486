"""A smooth y that no x could have made, as under the wrong angles. Its rest passes for noise."""

import jax.numpy as jnp
from jax import Array

from vampjax.default.alignment import scan_axes
from vampjax.default.diagnosis import HARMFUL
from vampjax.linear.least_squares import CERTAIN, FITTING_STEPS, left_over
from vampjax.operators.flat import Flat
from vampjax.problem.base import Problem


def _shared_energy(A: Flat, values: Array) -> Array:
    """What neighbours have in common along the smoothest axis. A fit leaves none in white noise."""
    grid = values.reshape(A.operator.output_shape)
    return jnp.max(jnp.stack([jnp.vdot(grid, jnp.roll(grid, 1, axis)) for axis in scan_axes(A)]))


def is_mismatched(A: Flat, problem: Problem, residual: Array) -> Array:
    if not scan_axes(A):
        return jnp.asarray(False)
    rows = jnp.sum(problem.live_rows)
    variance = jnp.var(problem.y, where=problem.live_rows)
    allowed = HARMFUL * rows * variance + CERTAIN * jnp.sum(residual**2) / jnp.sqrt(rows)
    allowed += 0 if problem.learn_noise else rows * problem.noise_var
    is_smooth = _shared_energy(A, residual) > allowed
    # A prior that holds x back leaves a smooth rest too, but least squares removes that.
    rest = left_over(problem.A, residual, FITTING_STEPS * is_smooth)
    return is_smooth & (_shared_energy(A, rest) > allowed)
