"""The error of a sparse estimate that no row sees, as when the columns of A resemble each other.

Each entry is given a Gaussian prior of variance x² + e, where e is the mean squared error. With the
entries' leverages h, that prior's own error is e again if e = Σx²(1 − h)/Σh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.driver import Iterate
from vampjax.linear.cg_step import CGState, cold_start, step_along
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem

# A third round, or twice the steps, changes little.
_ROUNDS, _STEPS = 2, 128
# A bound on the solve's whole error, against one entry of the draw.
_SOLVED = 0.1


class _Loop(NamedTuple):
    cg: CGState
    error: Array
    halfway: Array  # the same after half of the steps
    steps: Array


def _next_error(problem: Problem, found: Iterate, error: Array, key: Array) -> Array:
    """Draw from the prior and recover the draw: what is missed of it has the variances 1 − h."""
    A, x, noise_var = problem.A, found.x, found.noise_var
    draw, noise = jnp.split(jax.random.rademacher(key, (x.size + A.rows,), x.dtype), [x.size])
    deviations = jnp.sqrt(x**2 + error)

    def normal(values: Array, noise: Array | float = 0) -> Array:
        return deviations * A.adjoint(A(deviations * values) + noise)

    def is_open(loop: _Loop) -> Array:
        is_solved = jnp.linalg.norm(loop.cg.residual) < _SOLVED * noise_var
        return (loop.steps < _STEPS) & (loop.error > found.mse) & ~is_solved

    def advance(loop: _Loop) -> _Loop:
        cg, _ = step_along(normal(loop.cg.direction) + noise_var * loop.cg.direction, loop.cg)
        error = ratio(jnp.sum((x * (draw - cg.mu)) ** 2), jnp.sum(cg.mu**2))
        halfway = jnp.where(loop.steps < _STEPS // 2, error, loop.halfway)
        return _Loop(cg, error, halfway, loop.steps + 1)

    cg, unknown = cold_start(normal(draw, jnp.sqrt(noise_var) * noise)), error + jnp.inf
    end = lax.while_loop(is_open, advance, _Loop(cg, unknown, unknown, jnp.int32(0)))
    # CG comes from above, so an error that still falls is taken to fall as far again.
    return jnp.fmax(2 * end.error - end.halfway, found.mse)


def squared_error(problem: Problem, found: Iterate, key: Array, is_wanted: Array) -> Array:
    """At least `found.mse`, and just that unless it `is_wanted`."""
    # An x shrunk to 0 leaves nothing open, but may lack all that the noise can hide.
    hidden = problem.replace(noise_var=found.noise_var).residual(found.x)[1]
    found = found._replace(mse=jnp.fmax(found.mse, is_wanted * hidden))
    rounds = _ROUNDS * is_wanted.astype(jnp.int32)
    return lax.fori_loop(0, rounds, lambda _, e: _next_error(problem, found, e, key), found.mse)
