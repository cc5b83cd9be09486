"""When an iteration has settled, and when it is lost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.linear.base import Message
from vampjax.solution import RUNNING, Status, first_status

# An error against its lowest so far: up to the first an iterate is sound, past the second lost.
_SOUND_GROWTH, _DIVERGED_GROWTH = 2.0, 10.0
# Iterations without a new lowest v_AB that count as convergence, when x itself keeps jittering.
_PATIENCE = 8
# In units of machine precision: what changes less than this is only rounding.
_ROUNDING = 30
# The mean of k jittering estimates leans on the last k/_RECENCY or so.
_RECENCY = 4.0


def rounding(estimate: Array) -> Array:
    return (_ROUNDING * jnp.finfo(estimate.dtype).eps) ** 2 * jnp.mean(estimate**2)


def least_error(estimate: Array) -> Array:
    """What an ill-conditioned A can make of that rounding."""
    return 100 * rounding(estimate)


def recent_mean(mean: Array, estimate: Array, count: Array) -> Array:
    """Add `estimate` to a `mean` of `count` jittering ones."""
    weight = _RECENCY / (_RECENCY + count.astype(estimate.dtype))
    return weight * estimate + (1 - weight) * mean


class Trend(NamedTuple):
    """The course of v_AB."""

    last: Array
    lowest: Array
    growth: Array  # of the last against the lowest before it
    stalled: Array  # iterations in a row without progress

    @classmethod
    def start(cls, zero: Array) -> "Trend":
        return cls(zero, zero + jnp.inf, zero, jnp.zeros((), jnp.int32))

    def next(self, v_ab: Array, estimate: Array, tol: Array) -> "Trend":
        # A level must hold twice in a row, because the paper's estimates dip towards zero at times.
        held = jnp.maximum(v_ab, self.last)
        growth = v_ab / (self.lowest + least_error(estimate))
        stalled = jnp.where(held > (1 - tol) * self.lowest, self.stalled + 1, 0)
        return Trend(v_ab, jnp.minimum(self.lowest, held), growth, stalled)

    def has_stopped(self, caution: float) -> Array:
        return self.stalled >= _PATIENCE * caution

    def is_stuck(self, status: Array, is_coarse: Array, may_stop: Array, caution: float) -> Array:
        """Whether it has come to rest on a coarse x, or too high to be sound yet not diverged."""
        is_resting = (self.stalled > 1) | (status == Status.CONVERGED.value)
        is_unsound = may_stop & self.has_stopped(caution) & (status == RUNNING)
        return (is_resting & is_coarse) | is_unsound


def judge(
    message: Message,
    denoised: tuple[Array, Array],
    trend: Trend,
    change: Array,
    mse: Array,
    tol: Array,
    may_stop: Array,
    caution: float = 1.0,
) -> tuple[Array, Array]:
    """The status after an iteration that moved x by `change`, and whether that x is sound.

    `caution` is above 1 where v_AB may pause or rise by chance, and still fall later.
    """
    (estimate, divergence), v_ab = denoised, message.v_ab
    is_bounded = trend.growth <= _SOUND_GROWTH * caution
    is_settled = change <= tol / caution**2 * mse + rounding(estimate)
    is_settled |= trend.has_stopped(caution)
    status = first_status(
        (~((v_ab > 0) & jnp.isfinite(v_ab) & jnp.isfinite(message.x_ab).all()), Status.BREAKDOWN),
        (trend.growth > _DIVERGED_GROWTH, Status.DIVERGED),
        (~jnp.isfinite(estimate).all() | ~jnp.isfinite(divergence), Status.NONFINITE_DENOISER),
        (~jnp.isfinite(mse + change), Status.DIVERGED),
        (may_stop & is_settled & is_bounded, Status.CONVERGED),
    )
    return status, (status <= Status.CONVERGED.value) & is_bounded
