"""What the last pass could not know of its own result, since it saw only a stand-in for y."""

import jax.numpy as jnp
from jax import Array

from vampjax.denoisers.divergence import Denoiser, estimate_only
from vampjax.noise.whitening import Whitened
from vampjax.operators.flat import ratio, root_mean_square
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


def check_offset(A: Whitened, denoiser: Denoiser, found: Solution) -> Solution:
    """Under a blur, say, a change of x's level and one of the offset look the same in y."""
    x, error = found.x, jnp.sqrt(found.mse)
    response = A.inner(jnp.ones_like(x))
    # The change of level that would show above the noise, with the offset known and without.
    known, unknown = (
        jnp.sqrt(found.noise_var / response.size) / _size(seen)
        for seen in (A.whitener.weights * response, A.whitener(response))
    )
    step = error / 2 + 1e-3 * _size(x)
    before, after = (estimate_only(denoiser, x + shift, 4 * step**2) for shift in (0, step))
    is_free = ratio(jnp.mean(after - before).real, step) > 0.9
    is_hidden = found.ok & is_free & (known < step) & ~(unknown < 2 * step)
    return found.replace(
        status=jnp.where(is_hidden, Status.HIDDEN_OFFSET.value, found.status),
        calibrated=found.calibrated & ~is_hidden,
    )
