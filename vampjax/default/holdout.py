"""Rows left out of the fit, and what their misfit says beside that of the rows in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs

# A tenth of the rows costs little of the picture, and 2000 of them know their mean square to 3%.
_SHARE, _ENOUGH = 0.1, 2000
# Beyond 2σ. Where a few rows hold most of the energy, no other row could stand in for them.
_STRONG = 4


class Holdout(NamedTuple):
    is_held: Array
    is_peer: Array  # stays in the fit, but could as well have been held out

    @classmethod
    def of(cls, inputs: Inputs, residual: Array, live_rows: Array, key: Array) -> "Holdout":
        parts = inputs.A.parts[1]
        energy = jnp.sum(residual.reshape(parts, -1) ** 2, axis=0)
        is_live = live_rows.reshape(parts, -1).any(0)
        is_ordinary = is_live & (energy <= _STRONG * mean_over(energy, is_live))
        draws = jnp.where(is_ordinary, jax.random.uniform(key, energy.shape), 2)
        share = jnp.minimum(_SHARE, _ENOUGH / jnp.sum(is_live))
        is_held = draws <= jnp.maximum(share, jnp.min(draws))
        return cls(
            *(jnp.tile(rows, parts) & live_rows for rows in (is_held, is_ordinary & ~is_held))
        )

    def misfits(self, residual: Array, is_counted: Array) -> tuple[Array, Array]:
        """The mean squares of `residual` on seen and on unseen rows."""
        rows = jnp.stack([self.is_peer, self.is_held]) & is_counted
        seen, unseen = robust_mean(residual**2, rows)
        return seen, unseen
