"""Blur followed by subsampling."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.arguments import as_inexact, as_shape, check_count
from vampjax.operators.base import Operator


class Convolution(Operator):
    """Circular convolution over the leading axes, keeping every `stride`-th sample along them."""

    kernel: Array
    response: Array
    stride: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, kernel: Array, shape: tuple[int, ...], stride: int) -> "Convolution":
        axes, sides = range(kernel.ndim), shape[: kernel.ndim]
        padded = jnp.pad(kernel, [(0, n - k) for n, k in zip(sides, kernel.shape, strict=True)])
        response = jnp.fft.rfftn(jnp.roll(padded, [-(k // 2) for k in kernel.shape], axes))
        response = jnp.expand_dims(response, range(kernel.ndim, len(shape)))
        output_shape = (*(-(-side // stride) for side in sides), *shape[kernel.ndim :])
        return cls(shape, output_shape, False, False, kernel, response, stride)

    def _filter(self, values: Array, response: Array) -> Array:
        axes = range(self.kernel.ndim)
        spectrum = jnp.fft.rfftn(values, axes=axes) * response
        return jnp.fft.irfftn(spectrum, values.shape[: len(axes)], axes)

    @property
    def _kept(self) -> tuple[slice, ...]:
        return (slice(None, None, self.stride),) * self.kernel.ndim

    def _forward(self, x: Array) -> Array:
        return self._filter(x, self.response)[self._kept]

    def _backward(self, y: Array) -> Array:
        filled = jnp.zeros(self.input_shape, y.dtype).at[self._kept].set(y)
        return self._filter(filled, self.response.conj())


def convolution(kernel: Any, shape: int | Sequence[int], stride: int = 1) -> Convolution:
    """Convolve with a real `kernel`, wrapping at the borders, then keep every `stride`-th sample.

    The kernel's centre is at index size // 2. It acts on the signal's leading axes, so a 2-D
    kernel blurs each channel of a (height, width, 3) image.
    """
    kernel, shape = as_inexact("kernel", kernel), as_shape(shape)
    check_count("stride", stride)
    if jnp.iscomplexobj(kernel):
        raise ValueError("kernel must be real: wrap a complex convolution with as_operator")
    fits = all(0 < k <= n for k, n in zip(kernel.shape, shape, strict=False))
    if not (0 < kernel.ndim <= len(shape) and fits):
        raise ValueError(f"kernel of shape {kernel.shape} does not fit in shape {shape}: crop it")
    return Convolution.of(kernel, shape, stride)
