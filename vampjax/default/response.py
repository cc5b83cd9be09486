"""The frequency response of an operator that keeps a point near where it was."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.operators.flat import Flat, ratio, unflatten
from vampjax.problem.survey import central_point

# Half decades of AᵀA's response. Below them float32 cannot tell it from 0, which amplifies nothing.
BANDS = 13


def squared_radii(shape: tuple[int, ...]) -> Array:
    """Of a DFT's frequencies, in cycles per entry."""
    grid = jnp.meshgrid(*map(jnp.fft.fftfreq, shape), indexing="ij", sparse=True)
    return jnp.asarray(sum(axis**2 for axis in grid))


def layout_of_y(A: Flat) -> tuple[int, ...] | None:
    """The shape in which y is a picture of x, if it has one."""
    shape, layout = A.operator.input_shape, A.operator.output_shape
    layout = shape if math.prod(layout) == math.prod(shape) else layout
    return layout if len(layout) == len(shape) else None


def depths(response: Array) -> Array:
    """Each frequency's band, from 0 where A passes best to `BANDS` where it passes nothing."""
    depth = jnp.floor(-2 * jnp.log10(ratio(response, jnp.max(response))))
    return jnp.clip(depth, 0, BANDS).astype(int)


def frequency_response(A: Flat, key: Array) -> tuple[Array, Array]:
    """AᵀA's frequency response at the signal's centre, and whether it is that of a blur.

    Other operators can be weak at the low frequencies, where images are rightly strong.
    """
    shape = A.operator.input_shape
    impulse = central_point(A)
    probes = jnp.stack([impulse, jax.random.rademacher(key, impulse.shape, impulse.dtype)])
    spread, scrambled = jax.lax.map(lambda v: unflatten(A.adjoint(A(v)), shape), probes)
    response = jnp.abs(jnp.fft.fftn(spread))

    def energy(values: Array) -> Array:
        """In the middle, since a blur that does not wrap around differs at the borders."""
        middle = tuple(slice(side // 4, side - side // 4) for side in shape)
        return jnp.sum(jnp.abs(values[middle]) ** 2)

    expected = jnp.fft.ifftn(response * jnp.fft.fftn(unflatten(probes[1], shape)))
    is_uniform = energy(scrambled - expected) < energy(scrambled) / 4
    is_low_pass = response.ravel()[0] > jnp.max(response) / 2
    return response, is_uniform & is_low_pass
