"""The default method's recursion for operators that are not randomly oriented.

It is ADMM, which has VAMP's fixed points but is stable when single directions are measured far
better than the average. VAMP's variance recursion, damped, still sets the denoiser's noise level:
it settles where the denoiser's divergence is the share of the signal that is measured, divided by
a boost. It needs a margin to rise, and has a ceiling and, for a mask, a floor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.linear.base import Problem
from vampjax.operators.filters import FilterTraces

MAX_BUDGET = 192
SOLVE_ACCURACY = 0.01
# ADMM moves in small steps, so a small step says less about convergence.
_TOL_FACTOR = 0.45
_SETTLED_LEVEL = 0.985
# Against the variance of y. Too low a guess amplifies noise, which then passes for signal.
FIRST_NOISE_GUESS = 0.1
# Tuned on the imaging problems of scripts/stress.py.
_OVERSHOOT = 0.4
_LEVEL_DAMPING = 0.145
_LEVEL_BOOST, _POINTWISE_BOOST = 1.06, 2.4
_RISE_MARGIN = 1.8
_PENALTY, _PENALTY_POWER = 2.3, 0.8
_LEAST_SHARE, _MOST_SHARE_SHIFT = 0.16, 2.0
_FREEDOM_POWER = 0.3
# The highest level, against the first estimate's variance. Above it a denoiser only blurs.
CEILING = 0.7


class Spread(NamedTuple):
    """Where AᵀA, less its mean diagonal, sends a signal."""

    is_even: Array  # everywhere alike, as a randomly oriented operator does
    pointwise: Array  # the share that stays on its own entry: 1 for a mask, 0 for a blur

    @classmethod
    def of(cls, problem: Problem, key: Array) -> "Spread":
        """Probe with random signs on random entries of the signal's first half."""
        size, parts = problem.A.columns, problem.planes[0]
        is_inside = jnp.tile(jnp.arange(size // parts) < size // parts // 2, parts)
        signal = jnp.round(jax.random.uniform(key, (size,), problem.y.dtype, -1, 1)) * is_inside
        response = problem.A.adjoint(problem.A(signal))
        scattered = (response - signal * jnp.sum(signal * response) / jnp.sum(signal**2)) ** 2
        outside = jnp.sum(scattered * ~is_inside) + 1e-4 * jnp.sum(response**2)
        on_probe = jnp.sum(scattered * signal**2)
        beside = jnp.sum(scattered * is_inside) - on_probe
        pointwise = jnp.where(on_probe > beside, 1 - beside / on_probe, 0)
        return cls(~(outside < 0.3 * jnp.sum(scattered)), pointwise)


def next_x_ba(x_ba: Array, x_ab: Array, estimate: Array, pointwise: Array) -> Array:
    """ADMM's step, lengthened to clear aliasing sooner. A mask has none, and would only jitter."""
    return x_ba + (1 + _OVERSHOOT * (1 - pointwise)) * (estimate - (x_ba + x_ab) / 2)


def _at(values: Array, traces: FilterTraces, shifts: Array, shift: Array) -> Array:
    shift = jnp.maximum(shift, shifts[jnp.argmax(traces.is_resolved)])
    return jnp.exp(jnp.interp(jnp.log(shift), jnp.log(shifts), jnp.log(values + 1e-30)))


def penalty(traces: FilterTraces, shifts: Array, level: Array, v_w: Array) -> Array:
    """VAMP's fixed point has v_w/level. Where little is measured, a weaker prior does better."""
    # Both limits keep heavy noise from lowering the penalty, which would let that noise through.
    shift = jnp.minimum(v_w / level, _MOST_SHARE_SHIFT)
    share = _at(traces.passed / (traces.passed + traces.stopped), traces, shifts, shift)
    return _PENALTY * jnp.maximum(share, _LEAST_SHARE) ** _PENALTY_POWER * v_w / level


def next_level(
    traces: FilterTraces, shifts: Array, level: Array, v_ba: Array, v_w: Array, pointwise: Array
) -> Array:
    """Move the denoiser's noise variance part of the way to VAMP's v_AB = v_BA·Σ(1 − f)/Σf."""
    odds = _at(traces.stopped / traces.passed, traces, shifts, v_w / v_ba)
    # Errors on missing pixels pass for texture, which a denoiser at VAMP's level lets grow.
    boost = _LEVEL_BOOST + _POINTWISE_BOOST * pointwise
    # v_AB is never below v_w, but the traces end before a vanishing v_BA would show that.
    factor = boost * jnp.maximum(v_ba * odds, v_w) / level
    # A higher level raises v_BA in turn, so a slight wish to rise would never be met.
    factor = jnp.minimum(factor, jnp.maximum(factor / _RISE_MARGIN, 1))
    return jnp.maximum(level * jnp.clip(factor, 0.1, 10) ** _LEVEL_DAMPING, 1e-14)


def bounded_level(level: Array, ceiling: Array, v_w: Array, pointwise: Array) -> Array:
    """A mask's noise reaches the denoiser whole, so the level must cover it whatever the ceiling.

    Following v_w at once also makes the result far less sensitive to an error in a learned v_w.
    """
    return jnp.maximum(jnp.minimum(level, ceiling), pointwise * v_w)


def tol_factor(level: Array, last_level: Array) -> Array:
    """While the level still falls, better estimates are on their way however little x moves."""
    return jnp.where(level < _SETTLED_LEVEL * last_level, 0, _TOL_FACTOR)


def next_noise_var(
    problem: Problem,
    traces: FilterTraces,
    shifts: Array,
    shift: Array,
    solution: Array,
    v_ba: Array,
    v_w: Array,
) -> Array:
    """Move v_w towards the misfit's energy per degree of freedom that the fit leaves."""
    rows = jnp.sum(problem.live_rows)
    fitted = _at(traces.passed, traces, shifts, jnp.stack([v_w / v_ba, shift]))
    by_model, by_penalty = jnp.maximum(rows - fitted, 1e-3 * rows)
    # A penalty below VAMP's fits more of the noise, though the denoiser takes most of that back.
    freedom = by_model * jnp.minimum(by_penalty / by_model, 1) ** _FREEDOM_POWER
    factor = jnp.clip(jnp.sum((shift * solution) ** 2) / freedom / v_w, 0.1, 10) ** 0.5
    return jnp.maximum(v_w * factor, problem.rounding_var)
