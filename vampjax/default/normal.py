"""Solve (AᵀWA + ρI)x = AᵀWy + ρ·target by CG on the signal's side, from the last x.

Unlike the first stage's solve, it stays well behaved where many rows measure the same thing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.cg_step import CGState, cold_start, step_along
from vampjax.operators.flat import choose, ratio
from vampjax.problem.base import Problem

# Shares of what a solve has gained that it may leave to the next: as guessed, and for certain.
# A fifth for certain saves MRI a fifth of its steps, but lets a weak denoiser diverge.
_LIKELY_LEFT, _MOST_LEFT = 0.01, 0.05
# Of the longest step. A shorter one only removes an isolated large eigenvalue, as a 0/1 mask has.
_SHORT = 0.1


class _Loop(NamedTuple):
    cg: CGState
    gain: Array  # of the last step that was not short
    length: Array  # of the longest
    total: Array
    bound: Array  # on what all further steps could gain
    steps: Array  # −1 until the first residual is known
    misfit: Array


def is_gaining(steps: Array, max_steps: int, gain: Array, total: Array, bound: Array) -> Array:
    """From the last step's `gain`, the `total` so far, and a `bound` on all that is left."""
    is_worthwhile = (gain * steps > _LIKELY_LEFT * total) & (bound > _MOST_LEFT * total)
    return (steps <= 0) | (is_worthwhile & (steps < max_steps))


def solve_normal(
    problem: Problem, weights: Array, penalty: Array, target: Array, guess: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """Return x, the steps taken, and what `guess` left of y. `weights` are W's diagonal.

    It stops when as many steps again would gain little, or when the Gauss–Radau bound shows that
    no number of them would. The bound is tight unless the penalty lies far below AᵀA's spectrum.
    """

    def is_open(loop: _Loop) -> Array:
        return is_gaining(loop.steps, max_steps, loop.gain, loop.total, loop.bound)

    def advance(loop: _Loop) -> _Loop:
        # The first trip finds the residual, so that the program holds one copy of each product.
        is_first, direction = loop.steps < 0, loop.cg.direction
        image = problem.A(direction) - jnp.where(is_first, problem.y, 0)
        product = problem.A.adjoint(image * weights)
        product += penalty * (direction - jnp.where(is_first, target, 0))
        cg, sizes = step_along(product, loop.cg)
        cg, gain = choose(is_first, (cold_start(-product), zero), (cg, sizes.energy))
        left, squared = jnp.maximum(loop.bound - gain, 1e-6 * loop.bound), jnp.sum(cg.residual**2)
        bound = jnp.where(
            is_first, squared / penalty, left * ratio(squared, penalty * left + squared)
        )
        misfit = jnp.where(is_first, -image, loop.misfit)
        length = jnp.where(is_first, 0, sizes.a)
        usual = jnp.where(length < _SHORT * loop.length, loop.gain, gain)
        length = jnp.maximum(length, loop.length)
        return _Loop(cg, usual, length, loop.total + gain, bound, loop.steps + 1, misfit)

    zero = jnp.zeros_like(penalty)
    start = _Loop(cold_start(guess), zero, zero, zero, zero, jnp.int32(-1), problem.y)
    end = lax.while_loop(is_open, advance, start)
    return guess + end.cg.mu, end.steps, end.misfit
