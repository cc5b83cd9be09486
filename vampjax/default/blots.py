"""Patches near the range of a blurred y, such as dead areas, glints or a time stamp.

x would absorb them by ringing. They are found by their rims, which no x ≥ 0 can make, and are kept
out until x can judge them.
"""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.nearby import highest_nearby, lowest_nearby, sum_nearby
from vampjax.default.patches import is_positive_blur, left_by_positive
from vampjax.default.response import frequency_response, layout_of_y
from vampjax.linear.least_squares import CERTAIN
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey

# So many steps leave under this share of a real edge or star, and mostly twice as much of a rim.
_STEPS, _TOO_SHARP = 20, 0.2
# In entries: how far a rim's foot may lie from it, and how far a blot's middle.
_FOOT, _REACH = 3, 12


def _bright(y: Array, left: Array, is_live: Array, chance: Array, is_top: Array) -> Array:
    """How far the entries of bright blots are above the level that bounds them. All are pictures.

    `left` is the fit's misfit, which noise keeps below `chance`. `is_top` marks y's largest value.
    """
    rise = y - lowest_nearby(jnp.where(is_live, y, jnp.inf), _FOOT)
    excess = y - ratio(
        sum_nearby(y * is_live, _REACH), sum_nearby(is_live * jnp.ones_like(y), _REACH)
    )
    contrast = jnp.maximum(rise, highest_nearby(jnp.abs(excess) * is_live, _REACH))
    is_rim = is_live & (left > jnp.maximum(chance, _TOO_SHARP * contrast))
    # The fit misses both sides of a rim, and the inner one is that which stands out.
    is_rim &= (left < rise) & (excess > jnp.maximum(left, rise / 2))

    def flood(_: Array, floor: Array) -> Array:
        floor = lowest_nearby(floor)
        return jnp.where(y > floor, floor, jnp.inf)

    floor = lax.fori_loop(0, _REACH, flood, jnp.where(is_rim, y - rise / 3, jnp.inf))
    # A fill value is one wherever it stands, also on a background too like it to show a rim.
    is_filled = is_top & (jnp.sum(is_top & is_rim) > 1) & (rise > chance)
    return jnp.maximum(y - floor, is_filled * rise / 3) * is_live


def heights(inputs: Inputs, survey: Survey, is_kept: Array, key: Array) -> Array:
    """Of the suspects, in the units of y, and 0 for other entries."""
    layout, plain = layout_of_y(inputs.A), inputs.A.unweighted()[0]
    setup = inputs.setup(is_kept)
    A, y = setup.problem.A, setup.problem.y
    is_blur = is_positive_blur(inputs, survey) & frequency_response(plain, key)[1]

    flat = A(jnp.ones(A.columns, y.dtype))
    levels, is_live = ratio(y, flat), flat > 0
    above = y - flat * jnp.min(levels, where=is_live, initial=jnp.inf)
    left = left_by_positive(A, above, _STEPS * is_blur)
    # Photons make the bright rows noisier than the rest.
    groups = is_live & jnp.stack([is_live, levels > mean_over(levels, is_live)])
    chance = CERTAIN * jnp.sqrt(robust_mean(left**2, groups).max())

    def of_sign(sign: Array) -> Array:
        read = jnp.where(is_live, sign * inputs.as_read, -jnp.inf)
        found = sign * levels, sign * ratio(left, flat), is_live, ratio(chance, flat)
        return _bright(*(rows.reshape(layout) for rows in (*found, read == read.max()))).ravel()

    found = lax.map(of_sign, jnp.array([1, -1], y.dtype)).max(0)
    return jnp.where(is_blur, found * flat * setup.y_unit, 0)
