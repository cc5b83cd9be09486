"""Narrow peaks in a y that is otherwise smooth, such as a sinogram.

A fit would explain each by a streak along its ray, which a denoiser takes for a line, so its
residual would never give it away. These rows are therefore kept out until x can judge them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.default.clusters import slice_means
from vampjax.default.patches import are_stripes_too_sharp
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey

# In standard deviations of what the two entries at some distance miss of the one between them.
_LONE = 6
# A hit on a detector spills into the next bins. Wider peaks are more likely the object's.
_WIDEST = 3
# The share of y's variance that they may miss. It is 3/2 in white noise.
_SMOOTH = 0.1
# The mean fifth power along a ray, against that of the mean: about what four rays in a point give.
_PEAKED = 16


def _axes(inputs: Inputs) -> list[int]:
    """Those of a real y that are long enough to show a peak."""
    shape, is_real = inputs.A.operator.output_shape, inputs.A.parts[1] == 1
    return [axis for axis, side in enumerate(shape) if is_real and side > 4 * _LONE]


def _as_measured(inputs: Inputs) -> tuple[Inputs, Array]:
    A, weights = inputs.A.unweighted()
    return inputs.replace(A=A, y=ratio(inputs.y, weights)), weights


def _rises(values: Array, axis: int) -> Array:
    """From the entries 1 to `_WIDEST` places before and after, as (distance, side, entry)."""
    widths = [(_WIDEST * (a == axis),) * 2 for a in range(values.ndim)]
    padded = jnp.pad(values, widths, mode="edge")

    def rise(shift: Array) -> Array:
        return values - lax.dynamic_slice_in_dim(padded, _WIDEST + shift, values.shape[axis], axis)

    shifts = np.outer(np.arange(1, _WIDEST + 1), [-1, 1]).ravel()
    return lax.map(rise, shifts).reshape(_WIDEST, 2, -1)


def _heights(inputs: Inputs, is_kept: Array) -> tuple[Array, Array, Array]:
    """Per distance, how far each entry stands out on both sides along the smoothest axis.

    First in the units of y, and then cut off at ±1, which marks a suspect. Last come the stripes'
    heights: slices of y that stand out along any axis in most of their entries, as a dead bin does.
    """
    shape, is_live = inputs.A.operator.output_shape, inputs.live_rows & is_kept
    setup = inputs.setup(is_live)
    y, axes = setup.problem.y, _axes(inputs)

    # A dead neighbour leaves nothing to stand out from.
    grid = jnp.where(is_live, y, jnp.nan).reshape(shape)
    rises = jnp.nan_to_num(jnp.stack([_rises(grid, axis) for axis in axes]))
    errors = jnp.vstack([*rises.mean(2), y - mean_over(y, is_live)])
    # Rays that miss the object may read exactly alike, which says nothing of the rest.
    squares = robust_mean(errors**2, is_live & (errors != 0))
    missed, variance = squares[:-1].reshape(len(axes), _WIDEST), squares[-1]
    smoothest, (before, after) = jnp.argmin(missed[:, 0]), jnp.moveaxis(rises, 2, 0)
    # The median of the two rises and 0 is the lesser rise, if they agree in sign.
    heights = jnp.clip(0, jnp.minimum(before, after), jnp.maximum(before, after))
    marks = jnp.clip(ratio(heights, _LONE * jnp.sqrt(missed)[..., None]), -1, 1)
    marks *= missed[:, :1, None] < _SMOOTH * variance
    signs = jnp.trunc(marks).sum(1).clip(-1, 1)
    shares = jnp.stack([slice_means(inputs, *pair) for pair in zip(signs, axes, strict=True)])
    # Where the object hides a stripe it still counts, at no known height.
    across = jnp.where(heights[:, -1] == 0, jnp.finfo(y.dtype).eps, heights[:, -1])
    stripes = jnp.sum(across, 0, where=jnp.abs(shares) > 1 / 2) * is_live
    return heights[smoothest] * setup.y_unit, marks[smoothest], stripes * setup.y_unit


def _at_own_width(values: Array, marks: Array) -> Array:
    """Each suspect's value at the least distance that marks it, and 0 for other entries."""
    is_marked = jnp.abs(marks) == 1
    narrowest = jnp.argmax(is_marked, axis=0, keepdims=True)
    return jnp.take_along_axis(values * is_marked, narrowest, 0)[0]


def peaks(inputs: Inputs, survey: Survey, is_kept: Array) -> Array:
    """How far each suspect stands out, in the units of y, and 0 for other entries."""
    if not _axes(inputs):
        return jnp.zeros_like(inputs.y)
    inputs, weights = _as_measured(inputs)
    heights, marks, stripes = _heights(inputs, is_kept)
    # Under a blur a lone peak may be a star. Under a mask no other row could vouch for a line.
    heights = _at_own_width(heights, marks) * ((stripes != 0) | ~survey.is_local)
    return jnp.where(heights == 0, stripes, heights) * weights * ~survey.is_pointwise


def _is_sole_witness(inputs: Inputs, is_stripe: Array) -> Array:
    """Rays through a pixel that mostly the stripes see, such as a wire on the axis of a scan."""
    chosen = jnp.stack([is_stripe, inputs.live_rows]).astype(inputs.y.dtype)
    by_stripes, by_all = lax.map(inputs.A.adjoint, chosen)
    return inputs.A((by_stripes > by_all / 2).astype(inputs.y.dtype)) > 0


def uncorroborated(inputs: Inputs, survey: Survey, is_kept: Array) -> Array:
    """The suspects whose rays meet few others in any one point, as those of a dense grain do."""
    if not _axes(inputs):
        return jnp.zeros_like(is_kept)
    inputs, _ = _as_measured(inputs)

    def is_alone(heights: Array) -> Array:
        back = inputs.A.adjoint(heights)
        powers = jnp.stack([jnp.ones_like(back), jnp.abs(back), back**5])
        length, first, fifth = lax.map(inputs.A, powers)
        return heights * ratio(fifth, length) < _PEAKED * ratio(first, length) ** 5

    # Each is judged among peaks of its own width. Wider ones hold more of the object's ridges.
    _, marks, stripes = _heights(inputs, is_kept)
    is_lone = _at_own_width(lax.map(is_alone, marks * (stripes == 0)), marks)
    is_defect = lax.cond(
        survey.is_local,
        lambda: jnp.full_like(is_kept, are_stripes_too_sharp(inputs, is_kept, stripes)),
        lambda: ~_is_sole_witness(inputs, stripes != 0),
    )
    # A stripe's rays touch a circle, on which they would back each other up.
    return jnp.where(stripes != 0, is_defect, is_lone)
