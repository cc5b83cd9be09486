"""What a denoiser fits to its input, such as a threshold: constant to a divergence, but not to
the derivative of a solve."""

from typing import TypeVar

import jax
from jax import lax

_Tree = TypeVar("_Tree")

# Unlike a plain flag, it keys the caches of jitted denoisers.
refitting = jax.make_user_context(default_value=False)


def held(fitted: _Tree) -> _Tree:
    """`stop_gradient`, except within `with refitting(True)`."""
    return fitted if refitting.value else lax.stop_gradient(fitted)
