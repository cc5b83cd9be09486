"""Whether the lines of a blurred picture end otherwise than A would have ended them.

A few entries from either end are fitted by each account of what lies beyond x, at free levels.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.linear.least_squares import CERTAIN
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import robust_mean

# A row with less than this share of its kernel outside tells more than it spoils.
_OUTSIDE = 0.03
# A tail's height and its slope, against the kernel's peak. x takes up so soft a seam calmly.
_TAIL, _TAIL_SLOPE = 0.15, 0.05
# The misfit of A's account against another's, per degree of freedom. A right one reaches 1.3.
_WORSE = 1.5
# A thinner frame around a picture can look like a wrong border.
_WIDE_FRAME = 4


def _misfits(ends: Array, shapes: Array) -> Array:
    """Per line, the mean square that least squares leaves. Both have the ends on the last axis."""
    values = jnp.vstack([shapes, ends])
    for _ in shapes:
        shape, values = values[0], values[1:]
        values -= jnp.outer(ratio(values @ shape, shape @ shape), shape)
    return jnp.sum(values**2, 1) / (shapes.shape[1] - len(shapes))


class Lines(NamedTuple):
    """y, with one of its axes last."""

    values: Array
    is_live: Array
    halves: Array  # the mean lines that A makes of the first and second half of a constant x
    rounding: float

    @property
    def _middle(self) -> int:
        return self.values.shape[1] // 2

    @property
    def _gain(self) -> Array:
        return jnp.abs(self.halves[:, self._middle].sum())

    @property
    def _wraps(self) -> Array:
        return jnp.abs(self.halves[1, 0]) + jnp.abs(self.halves[0, -1]) > _OUTSIDE * self._gain

    def _fits(self, ends: np.ndarray, accounts: list[list[Array | np.ndarray]]) -> Array:
        shapes = jnp.array(accounts, self.values.dtype)
        misfits = jax.vmap(_misfits, (None, 0))(self.values[:, ends], shapes)
        return robust_mean(misfits, self.is_live[:, ends].all(1))

    def _nearest(self) -> tuple[Array, Array]:
        """Over two entries of each end: the misfits of A's account, and of a scene that goes on."""
        ends = np.arange(-2, 2)
        first, second = self.halves[:, ends]
        accounts = [[first + second, first], [ends**0, ends], [ends < 0, ends >= 0]]
        of_model, of_slope, of_level = self._fits(ends, accounts)
        # A kernel that is off its centre wraps the seam elsewhere, and leaves any slope here.
        return jnp.where(self._wraps, jnp.minimum(of_model, of_slope), of_model), of_level

    def _deeper(self) -> tuple[Array, ...]:
        """Over three: those of a wrapped picture in its best frame, of darkness, and of a scene."""
        ends, (falling, rising) = np.arange(-3, 3), self.halves
        step, widths = self._middle + ends, itertools.product(range(_WIDE_FRAME), repeat=2)
        framed = [[ends**0, rising[step - first], falling[step + last]] for first, last in widths]
        others = [[rising[step] * (ends >= 0), falling[step] * (ends < 0)], [ends < 0, ends >= 0]]
        return self._fits(ends, framed).min(), *self._fits(ends, others)

    def contradict_model(self) -> Array:
        is_paired = (self.is_live[:, 1:] & self.is_live[:, :-1]).ravel()
        usual = robust_mean(jnp.diff(self.values).ravel() ** 2, is_paired)
        chance = CERTAIN**2 * ratio(usual / 2, self.is_live[:, 0].sum()) + self.rounding
        (of_model, of_level), (of_frame, of_dark, of_scene) = self._nearest(), self._deeper()
        is_framed = self._wraps & (of_scene > _WORSE * of_frame)
        goes_on = (of_model > _WORSE * of_level + chance) & ~is_framed
        is_dark = self._wraps & (of_frame > _WORSE * of_dark + chance)
        is_low_pass = self._gain > jnp.abs(self.halves).max() / 2
        return is_low_pass & (goes_on | is_dark)

    def reach_out(self) -> Array:
        """The entries of a line whose kernel's core does. A long tail would cost most of y."""
        side, middle = self.values.shape[1], self._middle
        shares, depths = ratio(self.halves, self.halves.sum(0)), np.arange(side // 4 + 2)
        # The blurred step in the middle shows the kernel's share beyond either end, at each depth.
        outside = jnp.stack([shares[0, middle + depths], shares[1, middle - 1 - depths]])
        taps = jnp.diff(outside)
        peak = jnp.maximum(jnp.abs(taps).max(), jnp.abs(1 - outside[:, 0].sum()))
        is_core = jnp.abs(taps[:, :-1]) > _TAIL * peak
        is_core |= jnp.abs(jnp.diff(taps)) > _TAIL_SLOPE * peak
        first, last = jnp.max((is_core & (jnp.abs(outside[:, :-2]) > _OUTSIDE)) * depths[1:-1], 1)
        return (jnp.arange(side) < first) | (jnp.arange(side) >= side - last)
