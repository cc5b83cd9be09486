"""A 3×3 convolution whose gradient is quick on a CPU, where XLA's own can be ten times slower."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_vjp
def _correlate(features: Array, kernel: Array) -> Array:
    layout = "NHWC", "HWIO", "NHWC"
    return lax.conv_general_dilated(features, kernel, (1, 1), "SAME", None, None, layout)


def _with_neighbours(features: Array, axis: int) -> Array:
    """One row per pixel: the channels of the pixel before it along `axis`, its own, the next's."""
    widths = [(int(index == axis),) * 2 for index in range(4)]
    # Fused with the padding, the copies below would not be vectorised.
    padded, size = lax.optimization_barrier(jnp.pad(features, widths)), features.shape[axis]
    shifted = [lax.slice_in_dim(padded, shift, shift + size, axis=axis) for shift in range(3)]
    return jnp.concatenate(shifted, -1).reshape(-1, 3 * features.shape[-1])


def _backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    features, kernel = saved
    # Shifting one factor along each axis gives all nine taps in a single matrix product.
    taps = jnp.tensordot(_with_neighbours(features, 2), _with_neighbours(gradient, 1), (0, 0))
    by_kernel = taps.reshape(3, kernel.shape[2], 3, -1).transpose(2, 0, 1, 3)[::-1]
    return _correlate(gradient, kernel[::-1, ::-1].swapaxes(2, 3)), by_kernel


_correlate.defvjp(lambda *arrays: (_correlate(*arrays), arrays), _backward)


def correlate(features: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """In the place of `network.correlate`."""
    return _correlate(features, kernel)
