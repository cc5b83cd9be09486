"""Patches near the range of a blurred y, such as dead areas, glints, dust or a time stamp.

x would absorb them by ringing. They are found by their rims, which no x ≥ 0 can make, and are kept
out until x can judge them.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.nearby import highest_nearby, lowest_nearby, sum_nearby
from vampjax.default.patches import is_positive_blur, left_by_positive
from vampjax.default.response import frequency_response, layout_of_y
from vampjax.linear.least_squares import CERTAIN
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey

# Steps of the fit, and the share of the contrast nearby that they leave at most of a real edge.
_BRIEF = 20, 0.12
# The same for a star, which takes longer.
_THOROUGH = 80, 0.04
# In entries: how far a rim's foot may lie from it, and how far a blot's middle.
_FOOT, _REACH = 3, 12


class _Relief(NamedTuple):
    """A picture in which bright blots are sought."""

    values: Array
    rise: Array  # from the lowest entry nearby
    excess: Array  # over the mean further around
    contrast: Array

    @classmethod
    def of(cls, values: Array, is_live: Array) -> "_Relief":
        rise = values - lowest_nearby(jnp.where(is_live, values, jnp.inf), _FOOT)
        around = ratio(sum_nearby(values, _REACH), sum_nearby(is_live.astype(values.dtype), _REACH))
        excess = (values - around) * is_live
        return cls(values, rise, excess, jnp.maximum(rise, highest_nearby(jnp.abs(excess), _REACH)))

    def is_rim(self, left: Array, least: Array) -> Array:
        """A fit misses both sides of one, by `left`. The inner side is that which stands out."""
        return (
            (least < left) & (left < self.rise) & (self.excess > jnp.maximum(left, self.rise / 2))
        )

    def heights(self, is_rim: Array, is_top: Array) -> Array:
        """Over the level that bounds each blot. `is_top` marks steps up to the largest value."""

        def flood(_: Array, floor: Array) -> Array:
            floor = lowest_nearby(floor)
            return jnp.where(self.values > floor, floor, jnp.inf)

        depth = self.rise / 3
        floor = lax.fori_loop(0, _REACH, flood, jnp.where(is_rim, self.values - depth, jnp.inf))
        # A fill value is one wherever it stands, also on a background too like it to show a rim.
        is_filled = is_top & (jnp.sum(is_top & is_rim) > 1)
        # Entries that a blot covers in part would lead x to the rest.
        return highest_nearby(jnp.maximum(self.values - floor, is_filled * depth))


def heights(inputs: Inputs, survey: Survey, is_kept: Array, key: Array) -> Array:
    """Of the suspects, in the units of y, and 0 for other entries."""
    layout, setup = cast(tuple[int, ...], layout_of_y(inputs.A)), inputs.setup(is_kept)
    A, y = cast(Flat, setup.problem.A), setup.problem.y
    is_blur = (
        is_positive_blur(inputs, survey) & frequency_response(inputs.A.unweighted()[0], key)[1]
    )
    flat = A(jnp.ones(A.columns, y.dtype))
    is_live = flat > 0

    def both_ways(rows: Array) -> Array:
        return jnp.stack([rows, -rows]).reshape(2, *layout)

    levels = ratio(y, flat)
    relief = jax.vmap(_Relief.of, (0, None))(both_ways(levels), is_live.reshape(layout))

    def left_by_bounded(sign: Array | int, steps: Array) -> Array:
        """The misfit of an x that stays above all of y, or with a negative sign below."""
        bound = jnp.min(sign * levels, where=is_live, initial=jnp.inf)
        return sign * left_by_positive(A, sign * y - flat * bound, steps)

    left = left_by_bounded(1, _BRIEF[0] * is_blur)
    # Photons make the bright rows noisier than the rest.
    groups = is_live & jnp.stack([is_live, levels > mean_over(levels, is_live)])
    chance = ratio(CERTAIN * jnp.sqrt(robust_mean(left**2, groups).max()), flat).reshape(layout)
    least = jnp.maximum(chance, _BRIEF[1] * relief.contrast)
    is_rim = relief.is_rim(both_ways(ratio(left, flat)), least) & is_blur

    def confirm(count: Array, is_rim: Array) -> Array:
        left = left_by_bounded(2 * count - 1, _THOROUGH[0] * is_rim.any())
        return is_rim & (both_ways(ratio(left, flat)) > _THOROUGH[1] * relief.contrast)

    # Stars rise far above y and thin dark strokes fall far below it, but a blot would need both.
    is_rim = lax.fori_loop(0, 2, confirm, is_rim)

    read = jnp.where(is_live.reshape(layout), both_ways(inputs.as_read), -jnp.inf)
    is_top = jax.vmap(lambda read: read == read.max())(read) & (relief.rise > chance)
    return jax.vmap(_Relief.heights)(relief, is_rim, is_top).max(0).ravel() * flat * setup.y_unit
