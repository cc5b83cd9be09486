"""Solve (AᵀWA + ρI)x = AᵀWy + ρ·target by CG on the signal's side, from the last x.

Unlike the first stage's solve, it stays well behaved where many rows measure the same thing.
"""

from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.circulant import Circulant
from vampjax.default.detours import only_if
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.base import Problem

# Shares of what a solve has gained that it may leave to the next: as guessed, and for certain.
# A fifth for certain saves MRI a fifth of its steps, but lets a weak denoiser diverge.
_LIKELY_LEFT, _MOST_LEFT = 0.01, 0.05
# Of the longest step. A shorter one only removes an isolated large eigenvalue, as a 0/1 mask has.
_SHORT = 0.1


class _Loop(NamedTuple):
    move: Array
    residual: Array
    direction: Array
    size: Array  # of the residual that set the direction, under the preconditioner
    gain: Array  # of the last step that was not short
    length: Array  # of the longest
    total: Array
    bound: Array  # on what all further steps could gain
    steps: Array  # −1 until the first residual is known
    misfit: Array


def solve_normal(
    problem: Problem,
    weights: Array,
    penalty: Array,
    target: Array,
    guess: Array,
    max_steps: int,
    circulant: Circulant | None = None,
) -> tuple[Array, Array, Array]:
    """Return x, the steps taken, and what `guess` left of y. `weights` are W's diagonal.

    It stops when as many steps again would gain little, or when the Gauss–Radau bound shows that
    no number of them would. The bound is tight unless the penalty lies far below AᵀA's spectrum.
    """
    A = cast(Flat, problem.A)

    def is_open(loop: _Loop) -> Array:
        is_worthwhile = loop.gain * loop.steps > _LIKELY_LEFT * loop.total
        is_worthwhile &= loop.bound > _MOST_LEFT * loop.total
        return (loop.steps <= 0) | (is_worthwhile & (loop.steps < max_steps))

    def advance(loop: _Loop) -> _Loop:
        # The first trip finds the residual, so that the program holds one copy of each product.
        is_first, pull = loop.steps < 0, loop.residual
        has_radau = ~is_first
        if circulant is not None:
            pull = only_if(
                circulant.is_apt & ~is_first, partial(circulant.invert, A, penalty), pull
            )
            # That bound needs the least eigenvalue, which a preconditioner moves.
            has_radau &= ~circulant.is_apt
        size = jnp.where(is_first, 0, jnp.sum(loop.residual * pull))
        direction = pull + ratio(size, loop.size) * loop.direction
        image = A(direction) - jnp.where(is_first, problem.y, 0)
        product = A.adjoint(image * weights) + penalty * (direction - is_first * target)
        length = ratio(size, jnp.maximum(jnp.sum(direction * product), 0))
        residual = jnp.where(is_first, -product, loop.residual - length * product)

        gain, squared = length * size, jnp.sum(residual**2)
        left = jnp.maximum(loop.bound - gain, 1e-6 * loop.bound)
        radau = left * ratio(squared, penalty * left + squared)
        return _Loop(
            loop.move + length * direction,
            residual,
            direction,
            size,
            gain=jnp.where(length < _SHORT * loop.length, loop.gain, gain),
            length=jnp.maximum(length, loop.length),
            total=loop.total + gain,
            bound=jnp.where(has_radau, radau, squared / penalty),
            steps=loop.steps + 1,
            misfit=jnp.where(is_first, -image, loop.misfit),
        )

    zeros = (jnp.zeros_like(penalty),) * 5
    start = _Loop(jnp.zeros_like(guess), guess, guess, *zeros, jnp.int32(-1), problem.y)
    end = lax.while_loop(is_open, advance, start)
    return guess + end.move, end.steps, end.misfit
