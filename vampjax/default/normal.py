"""Solve (AᵀA + ρI)x = Aᵀy + ρ·target by CG on the signal's side, from the last x.

Unlike the first stage's solve, it stays well behaved where many rows measure the same thing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.cg_step import CGState, System, cg_step, cold_start
from vampjax.operators.flat import Products, ratio
from vampjax.problem.base import Problem

# Shares of what a solve has gained that it may leave to the next: as guessed, and for certain.
_LIKELY_LEFT, _MOST_LEFT = 0.01, 0.05


class _Transposed(NamedTuple):
    A: Products
    is_seen: Array

    def __call__(self, x: Array) -> Array:
        return self.A.adjoint(x * self.is_seen)

    def adjoint(self, y: Array) -> Array:
        return self.A(y)


class _Loop(NamedTuple):
    cg: CGState
    gain: Array  # of the last step
    total: Array
    bound: Array  # on what all further steps could gain
    steps: Array


def solve_normal(
    problem: Problem, is_seen: Array, penalty: Array, target: Array, guess: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """Return x, the steps taken, and what `guess` left of y.

    It stops when as many steps again would gain little, or when the Gauss–Radau bound shows that
    no number of them would. The bound is tight unless the penalty lies far below AᵀA's spectrum.
    """
    transposed = _Transposed(problem.A, is_seen)
    W = System(transposed, penalty, 1.0)
    misfit = problem.y - problem.A(guess)
    residual = transposed(misfit) + penalty * (target - guess)

    def is_gaining(loop: _Loop) -> Array:
        is_worthwhile = loop.gain * loop.steps > _LIKELY_LEFT * loop.total
        is_worthwhile &= loop.bound > _MOST_LEFT * loop.total
        return (loop.steps == 0) | (is_worthwhile & (loop.steps < max_steps))

    def advance(loop: _Loop) -> _Loop:
        cg, sizes = cg_step(W, loop.cg)
        left = jnp.maximum(loop.bound - sizes.energy, 1e-6 * loop.bound)
        squared = jnp.sum(cg.residual**2)
        bound = left * ratio(squared, penalty * left + squared)
        return _Loop(cg, sizes.energy, loop.total + sizes.energy, bound, loop.steps + 1)

    zero, bound = jnp.zeros_like(penalty), jnp.sum(residual**2) / penalty
    start = _Loop(cold_start(residual), zero, zero, bound, jnp.zeros((), jnp.int32))
    end = lax.while_loop(is_gaining, advance, start)
    return guess + end.cg.mu, end.steps, misfit
