"""The level of x, where A is blind to a constant, as a k-space mask without its centre is."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.detours import only_if
from vampjax.default.progress import Progress
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Iterate
from vampjax.operators.flat import ratio
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.setup import Inputs
from vampjax.programs import program
from vampjax.solution import Solution, Status

# The share of a change of level that a denoiser passes on if it has no level of its own.
_FREE = 0.9


def _step(found: Iterate) -> Array:
    """A change of level that is within x's error, and yet well above its rounding."""
    return jnp.sqrt(found.mse) / 2 + 1e-3 * jnp.sqrt(jnp.mean(found.x**2))


def open_variance(problem: Problem, found: Iterate, flats: Array) -> Array:
    """The level's squared error if y leaves it less certain than the rest of x, and else 0.

    `flats` are the y of each part's constant.
    """
    seen = jnp.mean(jnp.sum(flats**2, 1)) - found.x.size * problem.rounding_var
    variance = found.noise_var / jnp.maximum(seen, 0)
    # Nothing bounds it, but a picture's mean is seldom smaller than its variation.
    return jnp.where(variance > (2 * _step(found)) ** 2, jnp.minimum(variance, jnp.var(found.x)), 0)


@program(is_optimised=Inputs.is_large)
def _name_if_free(
    inputs: Inputs, call: Call, state: Progress, solution: Solution, variance: Array
) -> Solution:
    setup, found = state.setup(inputs), state.run.sound
    prior, step = Prior(call.denoiser, setup).steady, _step(found)
    shifts = jnp.stack([0 * step, step])
    before, after = lax.map(lambda shift: prior(found.x + shift, 4 * step**2), shifts)
    passed = ratio(jnp.sum(after - before), jnp.sum(setup.confine(jnp.full_like(before, step))))
    is_hidden = passed > _FREE
    return solution.replace(
        status=jnp.where(is_hidden, Status.HIDDEN_LEVEL.value, solution.status),
        mse=solution.mse + jnp.where(is_hidden, setup.variance(variance), 0),
        calibrated=solution.calibrated & ~is_hidden,
    )


def reviewed(
    inputs: Inputs, call: Call, state: Progress, solution: Solution, variance: Array
) -> Solution:
    """Name a level of this open `variance`, unless the denoiser settles it as a sparse one does."""
    if is_separable(call.denoiser):
        return solution
    return only_if(variance, lambda s: _name_if_free(inputs, call, state, s, variance), solution)
