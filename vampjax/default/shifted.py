"""Solve (Φ + ρI)u = z by CG to a certified accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.cg_step import CGState, System, cg_step
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem

# The remaining error must be small beside the distance moved too, or a warm start would stop
# answering small changes of z and the outer iteration would drift instead of converge.
_SHARE_OF_PROGRESS = 0.1
_NEGLIGIBLE = 1e-3


class _Loop(NamedTuple):
    cg: CGState
    bound: Array
    progress: Array
    steps: Array


def solve_shifted(
    problem: Problem, shift: Array, z: Array, guess: Array, accuracy: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Return u and the steps taken, starting from the best multiple of `guess`.

    It stops when the Gauss–Radau bound on the squared W-norm of the error, which also bounds the
    squared error of Aᵀu, is under `accuracy` times that squared norm of u itself.
    """
    W = System(problem.A, shift, 1.0)
    image = W(guess)
    overlap = jnp.sum(z * guess)
    scale = ratio(overlap, jnp.sum(guess * image))
    residual = z - scale * image

    def is_inaccurate(loop: _Loop) -> Array:
        target = accuracy * (scale * overlap + loop.progress)
        target = jnp.clip(_SHARE_OF_PROGRESS * loop.progress, _NEGLIGIBLE * target, target)
        return (loop.bound > target) & (loop.steps < max_steps)

    def advance(loop: _Loop) -> _Loop:
        cg, sizes = cg_step(W, loop.cg)
        left, squared = (
            jnp.maximum(loop.bound - sizes.energy, 1e-6 * loop.bound),
            jnp.sum(cg.residual**2),
        )
        bound = left * ratio(squared, shift * left + squared)
        return _Loop(cg, bound, loop.progress + sizes.energy, loop.steps + 1)

    cg = CGState(scale * guess, residual, residual)
    start = _Loop(cg, jnp.sum(residual**2) / shift, jnp.zeros_like(shift), jnp.zeros((), jnp.int32))
    end = lax.while_loop(is_inaccurate, advance, start)
    return end.cg.mu, end.steps
