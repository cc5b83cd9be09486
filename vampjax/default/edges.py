"""Where A takes differences, edges make a few entries of y far larger than the rest.

Neither its size nor a denoiser's misfit then shows that an entry is wild. Only other rows can: the
slopes around an object add up, and those around a fill value do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.screen import entry_sizes
from vampjax.linear.least_squares import FITTING_STEPS, left_over
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import ascending
from vampjax.problem.setup import Inputs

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


def _are_distinct(values: Array, is_counted: Array) -> Array:
    """Whether most are, as under noise that was not rounded."""
    ranked = ascending(jnp.where(is_counted, values, jnp.inf))
    return 2 * jnp.sum(ranked[1:] != ranked[:-1]) > jnp.sum(is_counted)


def sifted(inputs: Inputs, is_suspect: Array, is_convicted: Array) -> tuple[Array, Array]:
    """The rows that stay out from the start, and those that no stage may set aside."""

    def by_row(rows: Array) -> Array:
        live = jnp.where(inputs.live_rows, rows, 0)
        return jnp.tile(entry_sizes(inputs, live), inputs.A.parts[1])

    sizes, read = by_row(inputs.y), by_row(inputs.as_read)
    entries = read.size // inputs.A.parts[1]
    ties_are_telling = _are_distinct(read[:entries], inputs.live_rows[:entries])

    def judge_largest(now: _Sifting) -> _Sifting:
        is_kept = inputs.live_rows & ~now.is_wild
        top = jnp.argmax(jnp.where(now.is_open, sizes, 0))
        y = ratio(jnp.where(is_kept, inputs.y, 0), jnp.max(sizes, where=is_kept, initial=0))
        left = left_over(inputs.A.replace(kept=is_kept), y, FITTING_STEPS)
        is_vouched = (by_row(left) < _LEFT * by_row(y)) & is_kept
        # A line of fill values adds up as an edge does, wholly or in part. But they are one number.
        is_tied = now.is_open & (read == read[top])
        is_fill = is_tied.sum() > inputs.A.parts[1]
        is_fill &= ties_are_telling | jnp.any(is_tied & ~is_vouched)
        is_due = jnp.where(is_fill, is_tied, sizes >= sizes[top] / _ALIKE)
        is_wild = now.is_wild | (now.is_open & is_due & (is_fill | ~is_vouched))
        return _Sifting(now.is_open & ~is_due, is_wild, is_vouched, ~now.is_open.any())

    # Without rows to spare least squares would fit a fill value too, so the screen's word stands.
    is_checked = can_be_checked(inputs)
    is_open = is_suspect & is_checked
    start = _Sifting(is_open, is_convicted & ~is_checked, ~is_open, jnp.asarray(False))
    end = lax.while_loop(lambda now: ~now.is_done, judge_largest, start)
    return end.is_wild, end.is_vouched
