"""Patches and stripes under a blur. A denoiser keeps them, but their edges are too sharp."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.linear.least_squares import FITTING_STEPS, left_over
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey, central_point

# So many steps leave up to a tenth of a blurred object's height, and a patch's edge far more.
_STEPS, _TOO_SHARP = 30, 0.15
# Least squares leaves up to 1/100 of a blurred line, and 1/20 or more of a dead column.
_STRIPE_LEFT = 0.04


def left_by_positive(A: Flat, y: Array, steps: Array | int, is_cut: Array | None = None) -> Array:
    """The misfit of the best x ≥ 0, by multiplicative updates with momentum. y is about 1.

    Where it `is_cut` off, any higher value fits too.
    """
    back, least = jnp.maximum(A.adjoint(y), 0), 10 * jnp.finfo(y.dtype).eps

    def seen(x: Array) -> Array:
        image = A(x)
        return image if is_cut is None else jnp.where(is_cut, jnp.minimum(image, y), image)

    def refine(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, ahead = state
        x = ahead * back / jnp.maximum(A.adjoint(seen(ahead)), least)
        # An entry that reached 0 would stay there.
        return x, jnp.maximum(x + (x - last) * (step / (step + 3)).astype(x.dtype), x / 4)

    return y - seen(lax.fori_loop(0, steps, refine, (back, back))[0])


def is_positive_blur(inputs: Inputs, survey: Survey) -> Array:
    kernel = inputs.A.unweighted()[0](central_point(inputs.A))
    return survey.is_local & ~survey.is_pointwise & (kernel.min() > -1e-3 * kernel.max())


def is_too_sharp(inputs: Inputs, survey: Survey, is_suspect: Array) -> Array:
    """Whether A is a blur that cannot have made the suspects."""
    if inputs.A.parts != (1, 1):
        return jnp.asarray(False)
    # Objects of opposite signs can cancel, and so leave a sharp edge.
    is_one_sided = jnp.all(inputs.y > 0, where=is_suspect) | jnp.all(inputs.y < 0, where=is_suspect)
    is_examined = is_positive_blur(inputs, survey) & is_one_sided

    sizes = jnp.where(inputs.live_rows, jnp.abs(inputs.y), 0)
    sizes = ratio(sizes, jnp.max(sizes))
    left = left_by_positive(inputs.A.replace(kept=inputs.live_rows), sizes, _STEPS * is_examined)
    # All the rest could be noise, of which no blur explains much.
    return is_examined & (jnp.max(jnp.abs(left)) > _TOO_SHARP + jnp.max(sizes * ~is_suspect))


def are_stripes_too_sharp(inputs: Inputs, is_kept: Array, stripes: Array) -> Array:
    """Whether least squares fails to explain stripes of these heights, which are 0 elsewhere."""
    is_live, unit = inputs.live_rows & is_kept, jnp.max(jnp.abs(stripes))
    A, y = inputs.A.replace(kept=is_live), ratio(jnp.where(is_live, inputs.y, 0), unit)
    stripes = ratio(stripes, unit)
    left = left_over(A, y, FITTING_STEPS * (unit > 0))
    return left @ stripes > _STRIPE_LEFT * (stripes @ stripes)
