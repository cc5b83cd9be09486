"""What a denoiser fits to its input, such as a threshold.

Its divergence takes that as constant. The derivative of a solve must not, and sets `refitting`.
"""

from typing import TypeVar

import jax
from jax import Array, lax

_Tree = TypeVar("_Tree")
# Half the spacing of the thresholds that SURE compares.
_SMOOTHING = 0.06

# Unlike a plain flag, it keys the caches of jitted denoisers.
refitting = jax.make_user_context(default_value=False)


def held(fitted: _Tree) -> _Tree:
    """`stop_gradient`, except within `with refitting(True)`."""
    return fitted if refitting.value else lax.stop_gradient(fitted)


def crossings(margins: Array) -> Array | float:
    """Zero, with the slope of the trend in the count of positive `margins`, which itself has none.

    They are in standard deviations of the noise.
    """
    if not refitting.value:
        return 0.0
    smoothed = jax.nn.sigmoid(margins / _SMOOTHING).sum()
    return smoothed - lax.stop_gradient(smoothed)
