"""The default method's recursion for operators that are not randomly oriented.

It is ADMM, which has VAMP's fixed points but is stable when single directions are measured far
better than the average. VAMP's variance recursion, damped, still sets the denoiser's noise level:
it settles where the denoiser's divergence equals the share of the signal that is measured.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.linear.base import Problem
from vampjax.operators.filters import FilterTraces

MAX_BUDGET = 192
SOLVE_ACCURACY = 0.01
# ADMM moves in small steps, so a small step says less about convergence.
TOL_FACTOR = 0.03
_RELAXATION = 1.2
_LEVEL_DAMPING = 0.3
_LEVEL_BOOST = 1.1
_PENALTY = 0.6


def spreads_evenly(problem: Problem, key: Array) -> Array:
    """Whether AᵀA scatters half a signal over both halves, as a randomly oriented operator does.

    Blur, masks and smooth sampling densities keep it where it was.
    """
    size, parts = problem.A.columns, problem.planes[0]
    is_inside = jnp.tile(jnp.arange(size // parts) < size // parts // 2, parts)
    signal = jax.random.rademacher(key, (size,), problem.y.dtype) * is_inside
    response = problem.A.adjoint(problem.A(signal))
    scattered = (response - signal * jnp.sum(signal * response) / jnp.sum(signal**2)) ** 2
    return ~(
        jnp.sum(scattered * ~is_inside) + 1e-4 * jnp.sum(response**2) < 0.3 * jnp.sum(scattered)
    )


def next_x_ba(x_ba: Array, x_ab: Array, estimate: Array) -> Array:
    return x_ba + _RELAXATION * (estimate - (x_ba + x_ab) / 2)


def penalty(level: Array, v_w: Array) -> Array:
    return _PENALTY * v_w / level


def _at(values: Array, traces: FilterTraces, shifts: Array, shift: Array) -> Array:
    shift = jnp.maximum(shift, shifts[jnp.argmax(traces.is_resolved)])
    return jnp.exp(jnp.interp(jnp.log(shift), jnp.log(shifts), jnp.log(values + 1e-30)))


def next_level(
    traces: FilterTraces, shifts: Array, level: Array, v_ba: Array, v_w: Array, highest: Array
) -> Array:
    """Move the denoiser's noise variance part of the way to VAMP's v_AB = v_BA·Σ(1 − f)/Σf."""
    odds = _at(traces.stopped / traces.passed, traces, shifts, v_w / v_ba)
    factor = jnp.clip(_LEVEL_BOOST * v_ba * odds / level, 0.1, 10) ** _LEVEL_DAMPING
    return jnp.clip(level * factor, 1e-14, highest)


def next_noise_var(
    problem: Problem, traces: FilterTraces, shifts: Array, misfit: Array, v_ba: Array, v_w: Array
) -> Array:
    """Move v_w towards the misfit's energy per degree of freedom that the fit leaves."""
    rows = jnp.sum(problem.live_rows)
    freedom = jnp.maximum(rows - _at(traces.passed, traces, shifts, v_w / v_ba), 1e-3 * rows)
    factor = jnp.clip(jnp.sum(misfit**2) / freedom / v_w, 0.1, 10) ** 0.5
    return jnp.maximum(v_w * factor, problem.rounding_var)
