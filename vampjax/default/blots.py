"""Patches near the range of a blurred y, such as dead areas, glints, dust or a time stamp.

x would absorb them by ringing. They are found by their rims, which no bounded x can make, and are
kept out until x can judge them. The same fit clears stars, whose rows look as wild to a denoiser.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import is_traced
from vampjax.default.detours import only_if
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
# Shares of the contrast nearby. The thorough fit mostly leaves under the first of what A has made,
# and hardly ever the second. The brief one leaves over the third of a rim.
_FITTED, _UNMADE, _RIM = 0.04, 0.08, 0.12
# In entries: how far a rim's foot may lie from it, and how far a blot's middle.
_FOOT, _REACH = 3, 12


class Findings(NamedTuple):
    heights: Array  # of the suspects, in the units of y, and 0 for other entries
    is_filled: Array  # with one value, which tells them even where no rim shows
    is_all_signal: Array  # y was hard to fit, but A has proved able to make all of it
    is_saturated: Array  # the blots are lights that the detector cut off, and no model says so


class _Relief(NamedTuple):
    """A picture in which bright blots are sought."""

    values: Array  # −∞ where dead
    rise: Array  # from the lowest entry nearby
    excess: Array  # over the mean further around
    contrast: Array

    @classmethod
    def of(cls, values: Array, is_live: Array) -> "_Relief":
        foot = lowest_nearby(jnp.where(is_live, values, jnp.inf), _FOOT)
        rise = jnp.where(is_live, values - foot, 0)
        around = ratio(sum_nearby(values, _REACH), sum_nearby(is_live.astype(values.dtype), _REACH))
        excess = (values - around) * is_live
        contrast = jnp.maximum(rise, highest_nearby(jnp.abs(excess), _REACH))
        return cls(jnp.where(is_live, values, -jnp.inf), rise, excess, contrast)

    def is_rim(self, left: Array) -> Array:
        """A fit misses both sides of one, by `left`. The inner side is that which stands out."""
        is_inner = self.excess > jnp.maximum(left, self.rise / 2)
        return is_inner & (_RIM * self.contrast < left) & (left < self.rise)

    def heights(self, is_rim: Array) -> Array:
        """Over the level that bounds each blot, as found by a flood from its rim."""

        def flood(_: Array | int, floor: Array) -> Array:
            floor = lowest_nearby(floor)
            return jnp.where(self.values > floor, floor, jnp.inf)

        def drain(_: Array, is_leaking: Array) -> Array:
            return (sum_nearby(jnp.int32(is_leaking)) > 0) & is_wet

        near = flood(0, jnp.where(is_rim, self.values - self.rise / 3, jnp.inf))
        far = lax.fori_loop(0, _REACH, flood, near)
        # One that still spreads has run into the picture.
        is_wet = jnp.isfinite(flood(0, far))
        is_leaking = lax.fori_loop(0, 2 * _REACH, drain, is_wet & jnp.isinf(far))
        # Entries that a blot covers in part would lead x to the rest.
        return highest_nearby(jnp.maximum(self.values - jnp.where(is_leaking, near, far), 0))

    def is_filled(self, read: Array, is_rim: Array, chance: Array) -> Array:
        """Where y as `read` has its largest value, if rims do, and near enough to a step."""
        is_top = read == read.max()
        is_near = highest_nearby(is_top * self.rise, _FOOT) > chance
        return is_top & is_near & (jnp.sum(is_top & is_rim) > 1)


class _Blurred(NamedTuple):
    A: Flat
    y: Array
    gains: Array  # of each row for a constant x, which weights and dark borders make uneven

    def picture(self, rows: Array) -> Array:
        return ratio(rows, self.gains).reshape(cast(tuple[int, ...], layout_of_y(self.A)))

    @property
    def is_live(self) -> Array:
        return self.picture(self.gains) > 0

    def left_briefly(self, is_due: Array) -> tuple[Array, Array]:
        """The misfit of an x above y's lowest level, and the most of it that noise could be."""
        levels, is_live = self.picture(self.y).ravel(), self.is_live.ravel()
        lowest = jnp.min(levels, where=is_live, initial=jnp.inf)
        left = left_by_positive(self.A, self.y - self.gains * lowest, _BRIEF * is_due)
        # Photons make the bright rows noisier than the rest.
        groups = is_live & jnp.stack([is_live, levels > mean_over(levels, is_live)])
        chance = CERTAIN * jnp.sqrt(robust_mean(left**2, groups).max())
        return self.picture(left), self.picture(chance)

    def left_thoroughly(self, is_cut: Array | None = None) -> Array:
        """The size of the misfit of an x above the lowest levels of y around it."""
        A, is_live = self.A, self.is_live
        lowest = lowest_nearby(jnp.where(is_live, self.picture(self.y), jnp.inf), 2 * _REACH)
        lowest = jnp.where(is_live, lowest, 0).ravel() * self.gains
        floor = ratio(*lax.map(A.adjoint, jnp.stack([lowest, self.gains])))
        return jnp.abs(self.picture(left_by_positive(A, self.y - A(floor), _THOROUGH, is_cut)))

    def left_at_last(self, least: Array, enough: Array) -> Array:
        """The `least` size of a misfit so far, after more fits for as long as it is not `enough`.

        Stars rise far above the levels of y around them, and thin dark strokes fall far below. But
        the ringing that makes a blot does both.
        """

        def fit(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            y = jnp.where(loop[0] == 0, self.y, -self.y)
            return loop[0] + 1, jnp.minimum(loop[1], self._replace(y=y).left_thoroughly())

        def is_open(loop: tuple[Array, Array]) -> Array:
            return (loop[0] < 2) & jnp.any(loop[1] > enough)

        return lax.while_loop(is_open, fit, (jnp.int32(0), least))[1]

    def are_lights(self, is_cut: Array, enough: Array) -> Array:
        """Whether most of these entries' outline is made by an x that may exceed them."""
        is_outline = is_cut & (sum_nearby(jnp.int32(~is_cut)) > 0)

        def is_fitted(_: Array) -> Array:
            left = highest_nearby(self.left_thoroughly(is_cut.ravel()), _FOOT)
            return 2 * jnp.sum(is_outline & (left < enough)) > jnp.sum(is_outline)

        return only_if(jnp.sum(is_cut) > 2, is_fitted, jnp.asarray(False))


def _both_ways(picture: Array) -> Array:
    return jnp.stack([picture, -picture])


def may_be_present(inputs: Inputs, survey: Survey) -> bool:
    """False where y is known not to be a real, blurred picture of x."""
    is_picture = inputs.A.parts == (1, 1) and layout_of_y(inputs.A) is not None
    return is_picture and (is_traced(survey) or (bool(survey.is_local) and not survey.is_pointwise))


def examine(inputs: Inputs, survey: Survey, is_kept: Array, key: Array) -> Findings:
    setup = inputs.setup(is_kept)
    A, y = cast(Flat, setup.problem.A), setup.problem.y
    blurred = _Blurred(A, y, A(jnp.ones(A.columns, y.dtype)))
    is_blur = frequency_response(inputs.A.unweighted()[0], key)[1]
    is_blur &= is_positive_blur(inputs, survey)

    relief = jax.vmap(_Relief.of, (0, None))(_both_ways(blurred.picture(y)), blurred.is_live)
    left, chance = blurred.left_briefly(is_blur)
    contrast = relief.contrast.max(0)
    enough = _FITTED * contrast
    is_hard = is_blur & (jnp.abs(left) > jnp.maximum(chance, enough))
    least = blurred.left_at_last(jnp.abs(left) * is_hard, enough)
    is_rim = relief.is_rim(_both_ways(left)) & (least > enough)

    read = jnp.where(blurred.is_live, _both_ways(inputs.as_read.reshape(left.shape)), -jnp.inf)
    is_filled = jax.vmap(_Relief.is_filled, (0, 0, 0, None))(relief, read, is_rim, chance)
    is_source, flood = is_rim & ~is_filled, jax.vmap(_Relief.heights)
    heights = only_if(
        is_source.any(), lambda _: flood(relief, is_source), jnp.zeros_like(relief.rise)
    )
    heights = jnp.where(is_filled, relief.contrast, heights).max(0)
    is_unmade = is_rim | (least > jnp.maximum(chance, _UNMADE * contrast))

    is_cut = (read[0] == read[0].max()) & (heights > 0)
    are_lights = blurred.are_lights(is_cut, _UNMADE * contrast)
    return Findings(
        heights.ravel() * blurred.gains * setup.y_unit * ~are_lights,
        is_filled.any(0).ravel() & ~are_lights,
        is_all_signal=is_hard.any() & ~is_unmade.any(),
        is_saturated=are_lights & jnp.any(is_cut.ravel() & inputs.detected(setup).is_exact),
    )
