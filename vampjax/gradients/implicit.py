"""Fixed points and linear solves that are differentiated by their equations, not their loops."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.shifted import solve_shifted
from vampjax.gradients.gmres import gmres
from vampjax.linear.cg_step import System
from vampjax.operators.flat import ratio
from vampjax.prior import Prior
from vampjax.problem.base import Problem

# Of a solve's squared error. GMRES needs products that are finer than its own tolerance.
_ACCURACY = 1e-10
_MOST_STEPS = 2**17


class Point(NamedTuple):
    """The state of an iteration."""

    noisy: Array  # the denoiser's input
    scalars: Array  # of order 1, or logarithms. A second axis is for blocks


def inverse(problem: Problem, shift: Array, z: Array) -> Array:
    """(Φ + ρI)⁻¹z, or NaN if CG does not find it."""

    def solve(_: Any, z: Array) -> Array:
        peak = jnp.max(jnp.abs(z))
        limits = jnp.asarray(_ACCURACY, z.dtype), jnp.int32(_MOST_STEPS)
        u, steps = solve_shifted(problem, shift, ratio(z, peak), jnp.zeros_like(z), *limits)
        return jnp.where(steps < _MOST_STEPS, peak * u, jnp.nan)

    W = System(problem.A, shift, 1.0)
    return lax.custom_linear_solve(lambda u: W(u), z, solve, symmetric=True)


@jax.custom_jvp
def _settled(jacobian: Callable[[Array], Array], moved: Array) -> Array:
    """Zero, with the derivative that one step's `moved` grows to if the steps go on."""
    return jnp.zeros_like(moved)


@_settled.defjvp
def _settled_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    jacobian, moved = primals
    total = lax.custom_linear_solve(lambda v: v - jacobian(v), tangents[1], gmres, gmres)
    return jnp.zeros_like(moved), total


def fixed_point(
    step: Callable[[Prior, Any, Point], Point],
    prior: Prior,
    settings: Any,
    point: Point,
    variance: Array,
) -> tuple[Point, Array]:
    """`point`, moving with `prior` and `settings` so that `step` keeps it in place.

    Also returns the mean square by which a step still moves it, against its noise's `variance`.
    """
    still, size = lax.stop_gradient((prior, settings)), point.noisy.size
    # Units that moved with y and A would add terms of the signal's size, which cancel only as well
    # as GMRES converges. What is left may be as small as the error.
    moving, fixed = (p.setup.replace(support=None) for p in (prior, still[0]))
    # In these units the noise and each scalar weigh alike.
    deviation, weight = jnp.sqrt(variance), math.sqrt(size / math.prod(point.scalars.shape[1:]))

    def displaced(offset: Array) -> Point:
        scalars = offset[size:].reshape(point.scalars.shape) / weight
        return Point(point.noisy + deviation * offset[:size], point.scalars + scalars)

    def offset_of(other: Point) -> Array:
        noisy, scalars = other.noisy - point.noisy, other.scalars - point.scalars
        return jnp.concatenate([noisy / deviation, scalars.ravel() * weight])

    def in_moving_units(other: Point) -> Point:
        return other._replace(noisy=moving.flat(fixed.signal(other.noisy)))

    origin = jnp.zeros(size + point.scalars.size, point.noisy.dtype)
    left, jacobian = jax.linearize(lambda v: offset_of(step(*still, displaced(v))), origin)
    after = step(prior, settings, in_moving_units(point))
    moved = offset_of(after._replace(noisy=fixed.flat(moving.signal(after.noisy))))
    return in_moving_units(displaced(_settled(jacobian, moved))), jnp.mean(left[:size] ** 2)
