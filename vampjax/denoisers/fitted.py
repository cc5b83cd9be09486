"""What a denoiser fits to its input, such as a mixture.

Its divergence takes that as constant. The derivative of a solve must not, and sets `refitting`.
"""

from typing import TypeVar

import jax
from jax import Array, lax

_Tree = TypeVar("_Tree")

# Unlike a plain flag, it keys the caches of jitted denoisers.
refitting = jax.make_user_context(default_value=False)


def held(fitted: _Tree) -> _Tree:
    """`stop_gradient`, except within `with refitting(True)`."""
    return fitted if refitting.value else lax.stop_gradient(fitted)


def valued(value: Array, moving: Array) -> Array:
    """`value`, with the derivative of `moving`."""
    return value + (moving - lax.stop_gradient(moving))
