"""Patches near the range of a blurred y, such as dead areas, glints, dust or a time stamp.

x would absorb them by ringing. They are found by their rims, which no bounded x can make, and are
kept out until x can judge them. The same fit clears stars, whose rows look as wild to a denoiser.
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

# Steps of the fit. The first do for a photograph's edges, and stars take the second.
_BRIEF, _THOROUGH = 20, 80
# Of the contrast nearby: what those steps leave at most of either, and the first at least of a rim.
_FITTED, _RIM = 0.04, 0.12
# In entries: how far a rim's foot may lie from it, and how far a blot's middle.
_FOOT, _REACH = 3, 12


class Findings(NamedTuple):
    heights: Array  # of the suspects, in the units of y, and 0 for other entries
    is_all_signal: Array  # y was hard to fit, but A has proved able to make all of it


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

    def is_rim(self, left: Array) -> Array:
        """A fit misses both sides of one, by `left`. The inner side is that which stands out."""
        is_inner = self.excess > jnp.maximum(left, self.rise / 2)
        return is_inner & (_RIM * self.contrast < left) & (left < self.rise)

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


def examine(inputs: Inputs, survey: Survey, is_kept: Array, key: Array) -> Findings:
    layout, setup = cast(tuple[int, ...], layout_of_y(inputs.A)), inputs.setup(is_kept)
    A, y = cast(Flat, setup.problem.A), setup.problem.y
    is_blur = frequency_response(inputs.A.unweighted()[0], key)[1]
    is_blur &= is_positive_blur(inputs, survey)
    # Weights and dark borders give each row a gain of its own.
    gains = A(jnp.ones(A.columns, y.dtype))
    is_live = gains > 0

    def picture(rows: Array) -> Array:
        return ratio(rows, gains).reshape(layout)

    def both_ways(values: Array) -> Array:
        return jnp.stack([values, -values]).reshape(2, *layout)

    def left_by_bounded(sign: Array | int, steps: Array) -> Array:
        """The misfit of an x that stays above y's lowest level, or below its highest."""
        bound = jnp.min(sign * ratio(y, gains), where=is_live, initial=jnp.inf)
        return sign * left_by_positive(A, sign * y - gains * bound, steps)

    relief = jax.vmap(_Relief.of, (0, None))(both_ways(picture(y)), is_live.reshape(layout))
    left = left_by_bounded(1, _BRIEF * is_blur)
    # Photons make the bright rows noisier than the rest.
    groups = is_live & jnp.stack([is_live, y > gains * mean_over(ratio(y, gains), is_live)])
    chance = picture(CERTAIN * jnp.sqrt(robust_mean(left**2, groups).max()))
    left, fitted = picture(left), _FITTED * relief.contrast.max(0)
    is_hard = is_blur & (jnp.abs(left) > jnp.maximum(chance, fitted))

    def try_again(count: Array, least: Array) -> Array:
        steps = _THOROUGH * jnp.any(least > fitted)
        return jnp.minimum(least, jnp.abs(picture(left_by_bounded(1 - 2 * count, steps))))

    # Stars rise far above y and thin dark strokes fall far below it, but a blot would need both.
    least = lax.fori_loop(0, 2, try_again, jnp.abs(left) * is_hard)
    is_rim = relief.is_rim(both_ways(left)) & (least > fitted)

    read = jnp.where(is_live.reshape(layout), both_ways(inputs.as_read), -jnp.inf)
    is_top = jax.vmap(lambda read: read == read.max())(read) & (relief.rise > chance)
    heights = jax.vmap(_Relief.heights)(relief, is_rim, is_top).max(0).ravel()
    is_all_signal = is_hard.any() & ~jnp.any(least > jnp.maximum(chance, fitted)) & ~is_rim.any()
    return Findings(heights * gains * setup.y_unit, is_all_signal)
