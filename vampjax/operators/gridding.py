"""The non-uniform FFT as a plan that many transforms share, with nufftax's kernel.

An image is divided by the kernel's transform, padded to a finer grid and transformed, and each
sample is a weighted sum over a window of that grid. nufftax's own transforms work out the weights
and the divisor at every call, and each copy of that in a program takes long to compile.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

# The tolerance and the oversampling. In single precision, a small grid that still keeps the corner
# pixels within 1e-3.
_SETTINGS = {"float32": (1e-4, 1.5), "float64": (1e-11, 2.0)}


def library() -> Any:
    try:
        from nufftax import core
    except ModuleNotFoundError as error:
        raise ImportError("nufft needs nufftax: pip install nufftax") from error
    return core


def _scaled(values: Array, factors: Array) -> Array:
    """A plain product would make the real `factors` complex, at twice the work."""
    return lax.complex(values.real * factors, values.imag * factors)


def _crossed(rows: Iterable[Array]) -> list[Array]:
    """Give the last axis of each of `rows` a place of its own, so that they broadcast to a box."""
    rows = list(rows)
    axes = range(-len(rows), 0)
    return [jnp.expand_dims(rows[own], [axis for axis in axes if axis != own]) for own in axes]


class Plan(struct.PyTreeNode):
    correction: Array  # of the image's shape: undoes the kernel's taper, and divides by √N
    corners: Array  # (samples, ndim): where each window starts. It wraps around the grid's edges.
    taps: Array  # (ndim, samples, width): the weights along each side of the window
    grid_shape: tuple[int, ...] = struct.field(pytree_node=False)

    @property
    def _weights(self) -> Array:
        return functools.reduce(jnp.multiply, _crossed(self.taps))

    @property
    def _margins(self) -> list[tuple[int, int]]:
        pairs = zip(self.correction.shape, self.grid_shape, strict=True)
        return [(size // 2 - side // 2, size // 2 - (side + 1) // 2) for side, size in pairs]

    def sample(self, image: Array) -> Array:
        window, axes = self.taps.shape[-1:] * image.ndim, tuple(range(image.ndim))
        grid = jnp.fft.fftn(jnp.pad(_scaled(image, self.correction), self._margins))
        grid = jnp.pad(grid, [(0, width - 1) for width in window], "wrap")
        layout = lax.GatherDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
        windows = lax.gather(grid, self.corners, layout, window, mode="promise_in_bounds")
        return _scaled(windows, self._weights).sum(layout.offset_dims)

    def spread(self, samples: Array) -> Array:
        """The transpose of `sample`, with no conjugation. Entries scatter faster than windows."""
        nodes = self.corners.T[..., None] + jnp.arange(self.taps.shape[-1], dtype=jnp.int32)
        indices = jnp.zeros((), jnp.int32)
        for along, size in zip(_crossed(nodes), self.grid_shape, strict=True):
            indices = indices * size + jnp.where(along < size, along, along - size)
        terms = _scaled(samples.reshape(-1, *[1] * len(nodes)), self._weights)
        grid = jnp.zeros(math.prod(self.grid_shape), samples.dtype)
        grid = grid.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
        grid = jnp.fft.fftn(grid.reshape(self.grid_shape))
        inside = tuple(slice(before, -after or None) for before, after in self._margins)
        return _scaled(grid[inside], self.correction)


@jax.jit(static_argnums=1)
def make_plan(frequencies: Array, shape: tuple[int, ...]) -> Plan:
    """`frequencies` is (ndim, samples), and sets the precision."""
    from scipy.fft import next_fast_len

    core, dtype = library(), frequencies.dtype
    width, beta, c, oversampling = core.compute_kernel_params(*_SETTINGS[dtype.name])
    halves = (max(math.ceil(oversampling * side / 2), width) for side in shape)
    grid_shape = tuple(2 * next_fast_len(half, real=True) for half in halves)
    sizes = np.array(grid_shape, np.int32)[:, None]

    places = (frequencies * sizes.astype(dtype))[..., None]
    nodes = jnp.ceil(places - width / 2).astype(jnp.int32) + jnp.arange(width, dtype=jnp.int32)
    # Unlike `es_kernel`, this has a finite derivative at the window's edge.
    taps, _ = core.es_kernel_with_derivative(nodes - places, beta, c)
    # The signs move the origin from the corner of the grid to its centre.
    taps = jnp.where(nodes & 1, -taps, taps)
    tapers = (
        core.kernel_fourier_series(size, width, beta, c, dtype)[abs(np.arange(side) - side // 2)]
        for side, size in zip(shape, grid_shape, strict=True)
    )
    taper = functools.reduce(jnp.multiply, _crossed(tapers)) * math.sqrt(math.prod(shape))
    return Plan(1 / taper, (nodes[..., 0] % sizes).T, taps, grid_shape)
