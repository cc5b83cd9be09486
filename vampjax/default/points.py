"""Stars under a blur. They stand out as hot pixels do, but y shows each in the kernel's shape."""

import jax.numpy as jnp
from jax import Array

from vampjax.default.nearby import highest_nearby
from vampjax.operators.flat import Flat, ratio, unflatten
from vampjax.problem.survey import central_point

# A point must leave this many times less of a cluster than it would of a lone wild entry.
_EVIDENCE = 10
# AAᵀ returns a lone entry once, and those of a star at least twice if it covers three rows.
_SHARED = 1.5


def rows_of_points(A: Flat, residual: Array) -> Array:
    """The rows in which `residual` is the image of a lone point, with little else around it."""

    def sizes(flat: Array) -> Array:
        return jnp.abs(unflatten(flat, A.operator.input_shape))

    def seen(values: Array) -> Array:
        return sizes(A.adjoint(values**2))

    kernel = A(central_point(A)) ** 2
    back = A.adjoint(residual) / jnp.sum(kernel)
    # XLA may compute the sizes twice, and round them differently.
    is_peak = sizes(back) * (1 + 4 * jnp.finfo(back.dtype).eps) >= highest_nearby(sizes(back))
    points = back * jnp.tile(is_peak.ravel(), A.parts[0])
    left = highest_nearby(seen(residual - A(points)))
    left_of_lone = 1 - ratio(jnp.max(kernel), jnp.sum(kernel))
    is_point = _EVIDENCE * left < left_of_lone * seen(residual)
    image = A(jnp.where(jnp.tile(is_point.ravel(), A.parts[0]), points, 0))
    return jnp.abs(image) > jnp.abs(residual - image)


def rows_in_company(A: Flat, residual: Array) -> Array:
    """The rows whose `residual` is shared by those that see the same entries of x."""
    own = jnp.sum(A(central_point(A)) ** 2)
    return A(A.adjoint(residual)) * jnp.sign(residual) > _SHARED * own * jnp.abs(residual)
