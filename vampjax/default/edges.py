"""Where A takes differences, edges make a few entries of y far larger than the rest.

Neither its size nor a denoiser's misfit then shows that an entry is wild. Only other rows can: the
slopes around an object add up, and those around a fill value do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.alignment import FITTING_STEPS
from vampjax.default.screen import entry_sizes, suspects
from vampjax.linear.least_squares import left_over
from vampjax.operators.flat import ratio
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey

# Rows per column from which least squares leaves a third of a lone wild entry, or more.
_REDUNDANT = 1.5
# It leaves a few hundredths of an edge.
_LEFT = 0.15
# Suspects within this factor are judged together, since larger ones spoil the fit of the rest.
_ALIKE = 4


class _Sifting(NamedTuple):
    is_open: Array
    is_wild: Array
    is_vouched: Array
    is_done: Array


def can_be_checked(inputs: Inputs) -> Array:
    return jnp.sum(inputs.live_rows) > _REDUNDANT * inputs.A.columns


def sifted(inputs: Inputs, survey: Survey, is_convicted: Array) -> tuple[Array, Array]:
    """The rows that stay out from the start, and those that no stage may set aside."""
    parts = inputs.A.parts[1]
    sizes = jnp.tile(entry_sizes(inputs, jnp.where(inputs.live_rows, inputs.y, 0)), parts)

    def judge_largest(now: _Sifting) -> _Sifting:
        is_kept = inputs.live_rows & ~now.is_wild
        top = jnp.max(sizes, where=now.is_open, initial=0)
        y = ratio(jnp.where(is_kept, inputs.y, 0), jnp.max(sizes, where=is_kept, initial=0))
        left = left_over(inputs.A.replace(kept=is_kept), y, FITTING_STEPS)
        is_fitted = entry_sizes(inputs, left) < _LEFT * entry_sizes(inputs, y)
        is_vouched, is_due = jnp.tile(is_fitted, parts) & is_kept, sizes >= top / _ALIKE
        is_wild = now.is_wild | (now.is_open & is_due & ~is_vouched)
        return _Sifting(now.is_open & ~is_due, is_wild, is_vouched, ~now.is_open.any())

    # Without rows to spare least squares would fit a fill value too, so the screen's word stands.
    is_checked = can_be_checked(inputs)
    is_open = suspects(inputs, survey) & is_checked
    start = _Sifting(is_open, is_convicted & ~is_checked, ~is_open, jnp.asarray(False))
    end = lax.while_loop(lambda now: ~now.is_done, judge_largest, start)
    return end.is_wild, end.is_vouched
