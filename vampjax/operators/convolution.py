"""Blur followed by subsampling."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.arguments import as_inexact, as_shape, check_choice, check_count
from vampjax.operators.base import Operator


def _fast_size(size: int) -> int:
    from scipy.fft import next_fast_len

    return next_fast_len(size, real=True)


class Convolution(Operator):
    """Circular convolution over the leading axes of a `canvas` that holds x and its surroundings.

    `kept` gives the start, stop and step of the samples that are measured along each of them.
    """

    kernel: Array
    response: Array
    boundary: str = struct.field(pytree_node=False)
    canvas: tuple[int, ...] = struct.field(pytree_node=False)
    kept: tuple[tuple[int, int, int], ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, kernel: Array, shape: tuple[int, ...], stride: int, boundary: str) -> "Convolution":
        def layout(side: int, taps: int) -> tuple[int, tuple[int, int, int]]:
            before, after = (taps - 1) // 2, taps // 2
            size, start, stop = {
                "wrap": (side, 0, side),
                "zero": (side + after, 0, side),
                "reflect": (side + before + after, before, before + side),
                "valid": (side, before, side - after),
            }[boundary]
            size = size if boundary == "wrap" else _fast_size(max(size, taps))
            return size, (start, stop, stride)

        canvas, kept = zip(*map(layout, shape, kernel.shape), strict=True)
        padded = jnp.pad(kernel, [(0, n - k) for n, k in zip(canvas, kernel.shape, strict=True)])
        centred = jnp.roll(padded, [-(k // 2) for k in kernel.shape], range(kernel.ndim))
        response = jnp.expand_dims(jnp.fft.rfftn(centred), range(kernel.ndim, len(shape)))
        output_shape = (*(len(range(*span)) for span in kept), *shape[kernel.ndim :])
        return cls(shape, output_shape, False, False, kernel, response, boundary, canvas, kept)

    def _filter(self, values: Array, response: Array) -> Array:
        axes = range(self.kernel.ndim)
        return jnp.fft.irfftn(jnp.fft.rfftn(values, axes=axes) * response, self.canvas, axes)

    def _extend(self, x: Array) -> Array:
        channels = [(0, 0)] * (x.ndim - self.kernel.ndim)
        if self.boundary == "reflect":
            margins = [((taps - 1) // 2, taps // 2) for taps in self.kernel.shape]
            x = jnp.pad(x, margins + channels, mode="symmetric")
        spare = [(0, size - side) for size, side in zip(self.canvas, x.shape, strict=False)]
        return jnp.pad(x, spare + channels)

    @property
    def _window(self) -> tuple[slice, ...]:
        return tuple(slice(*span) for span in self.kept)

    def _forward(self, x: Array) -> Array:
        return self._filter(self._extend(x), self.response)[self._window]

    def _backward(self, y: Array) -> Array:
        filled = jnp.zeros((*self.canvas, *y.shape[self.kernel.ndim :]), y.dtype)
        spread = self._filter(filled.at[self._window].set(y), self.response.conj())
        like = jax.ShapeDtypeStruct(self.input_shape, spread.dtype)
        return jax.linear_transpose(self._extend, like)(spread)[0]


def convolution(
    kernel: Any, shape: int | Sequence[int], stride: int = 1, *, boundary: str = "wrap"
) -> Convolution:
    """Convolve with a real `kernel`, then keep every `stride`-th sample.

    The kernel's centre is at index size // 2. It acts on the signal's leading axes, so a 2-D
    kernel blurs each channel of a (height, width, 3) image. `boundary` says what lies beyond x:
    `"wrap"` its opposite side, `"reflect"` its mirror image with the edge repeated, and `"zero"`
    nothing. `"valid"` measures only where the kernel lies inside x, so y is the smaller. That is
    the right one for a crop of a larger scene.

    >>> convolution(jnp.ones(3), 4, boundary="valid")(jnp.arange(4.0)).round().tolist()
    [3.0, 6.0]
    """
    kernel, shape = as_inexact("kernel", kernel), as_shape(shape)
    check_count("stride", stride)
    check_choice("boundary", boundary, ("wrap", "reflect", "zero", "valid"))
    if jnp.iscomplexobj(kernel):
        raise ValueError("kernel must be real: wrap a complex convolution with as_operator")
    fits = boundary == "zero" or all(k <= n for k, n in zip(kernel.shape, shape, strict=False))
    if not (0 < kernel.ndim <= len(shape) and kernel.size and fits):
        raise ValueError(f"kernel of shape {kernel.shape} does not fit in shape {shape}: crop it")
    return Convolution.of(kernel, shape, stride, boundary)
