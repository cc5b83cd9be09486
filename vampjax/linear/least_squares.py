"""How much of a vector one direction explains, and what all of A's leave of it."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.operators.flat import Products, ratio

# In standard deviations, so that chance raises no alarm.
CERTAIN = 6
# `left_over` has then removed from a smooth y what an x could have made.
FITTING_STEPS = 20


def along(direction: Array, values: Array, rows: Array) -> tuple[Array, Array]:
    """The multiple of `direction` that fits best, and its energy if that is beyond chance."""
    size = ratio(direction @ values, direction @ direction)
    energy = size**2 * (direction @ direction)
    return size, energy * (energy > CERTAIN**2 * (values @ values) / rows)


def left_over(A: Products, y: Array, steps: Array | int) -> Array:
    """The residual of least squares after so many steps of CG.

    Each step is a line search on that residual, so those after convergence cannot raise it.
    """

    def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residual, image, before = state
        gradient = A.adjoint(residual)
        slope = gradient @ gradient
        image = A(gradient) + ratio(slope, before) * image
        return residual - ratio(image @ residual, image @ image) * image, image, slope

    return lax.fori_loop(0, steps, refine, (y, jnp.zeros_like(y), jnp.zeros((), y.dtype)))[0]
