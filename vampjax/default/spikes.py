"""Lone peaks in a y that is otherwise smooth, such as a sinogram.

A fit would explain each by a streak along its ray, which a denoiser takes for a line, so its
residual would never give it away. These rows are therefore kept out until x can judge them.
"""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.operators.flat import ratio
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.setup import Inputs

# In standard deviations of what an entry's two neighbours miss of it.
_LONE = 6
# The share of y's variance that they may miss. It is 3/2 in white noise.
_SMOOTH = 0.1
# The mean fifth power along a ray, against that of the mean: about what four rays in a point give.
_PEAKED = 16


def peaks(inputs: Inputs, is_kept: Array) -> Array:
    """How far each entry stands out from both neighbours, cut off at ±1, which marks a suspect."""
    shape, is_live = inputs.A.operator.output_shape, inputs.live_rows & is_kept
    y = inputs.setup(is_live).problem.y
    if inputs.A.parts[1] > 1:
        return jnp.zeros_like(y)

    def steps(values: Array, axis: int) -> Array:
        """From the neighbour on either side, or 0 at an end."""
        grid = values.reshape(shape)
        padded = jnp.pad(grid, [(int(a == axis),) * 2 for a in range(len(shape))], mode="edge")
        sides = (lax.slice_in_dim(padded, i, i + shape[axis], axis=axis) for i in (0, 2))
        return jnp.stack([(grid - side).ravel() for side in sides])

    axes = [axis for axis, side in enumerate(shape) if side > 4 * _LONE]
    if not axes:
        return jnp.zeros_like(y)
    rises = jnp.stack([steps(y, a) * is_live * (steps(is_live * 1.0, a) == 0) for a in axes])
    errors = jnp.vstack([rises.mean(1), y - mean_over(y, is_live)])
    # Rays that miss the object may read exactly alike, which says nothing of the rest.
    *missed, variance = robust_mean(errors**2, is_live & (errors != 0))
    least, (before, after) = jnp.min(jnp.stack(missed)), rises[jnp.argmin(jnp.stack(missed))]
    heights = jnp.sign(before) * jnp.minimum(jnp.abs(before), jnp.abs(after)) * (before * after > 0)
    return jnp.clip(ratio(heights, _LONE * jnp.sqrt(least)), -1, 1) * (least < _SMOOTH * variance)


def uncorroborated(inputs: Inputs, heights: Array) -> Array:
    """The suspects whose rays meet few others in any one point, as those of a dense grain do."""
    A, is_suspect = inputs.A, jnp.abs(heights) == 1
    back = A.adjoint(heights)
    powers = jnp.stack([jnp.ones_like(back), jnp.abs(back), back**5])
    length, first, fifth = lax.map(A, powers)
    return is_suspect & (heights * ratio(fifth, length) < _PEAKED * ratio(first, length) ** 5)
