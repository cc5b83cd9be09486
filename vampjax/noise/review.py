"""What the last pass could not know of its own result, since it saw only a stand-in for y."""

import jax.numpy as jnp
from jax import Array

from vampjax.noise.whitening import Whitened
from vampjax.operators.flat import root_mean_square
from vampjax.solution import Solution, Status


def _size(values: Array) -> Array:
    return root_mean_square(jnp.abs(values))


def excuse_peaks(A: Whitened, y: Array, found: Solution) -> Solution:
    """Noise that is not Gaussian may leave its residual in a few rows, which is then no fault."""
    rows, unit = jnp.sum(A.whitener.weights > 0), _size(y)
    left, whole = (jnp.sum((values / unit) ** 2) for values in (y - A(found.x), y))
    noise = rows * (jnp.sqrt(found.noise_var) / unit) ** 2
    is_explained = left < (whole + noise) / 2
    is_excused = (found.status == Status.UNEXPLAINED.value) & is_explained
    return found.replace(status=jnp.where(is_excused, Status.CONVERGED.value, found.status))


def blame_offset(A: Whitened, found: Solution) -> Solution:
    """Under a blur, say, y does show the level of x, but a change of the offset looks the same."""
    response = A.whitener.weights * A.inner(jnp.ones_like(found.x))
    is_seen = _size(response) * jnp.sqrt(found.mse) > jnp.sqrt(found.noise_var / response.size)
    is_blamed = (found.status == Status.HIDDEN_LEVEL.value) & is_seen
    return found.replace(status=jnp.where(is_blamed, Status.HIDDEN_OFFSET.value, found.status))
