"""Apply a denoiser of grey images to colour, complex and very large ones."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

Outputs = Callable[[Array, Array], tuple[Array, ...]]

_MAX_CHANNELS = 4
_STRIP_PIXELS = 2**22
_HALO = 32


def is_multichannel(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] <= _MAX_CHANNELS


def opponent_basis(channels: int) -> np.ndarray:
    """An orthonormal DCT across channels: luminance first, and the noise stays white."""
    basis = np.cos(np.pi * np.outer(np.arange(channels) + 0.5, np.arange(channels)) / channels)
    return basis / np.linalg.norm(basis, axis=0)


def by_plane(grey: Outputs, noisy: Array, variance: Array) -> tuple[Array, ...]:
    """Denoise real and imaginary parts, and luminance and chrominances, one after another.

    After its estimate, `grey` may return maps that add up as variances do.
    """
    if noisy.ndim != 2 and not is_multichannel(noisy.shape):
        raise ValueError(
            f"a DnCNN denoises images of shape (height, width) or (height, width, channels ≤ "
            f"{_MAX_CHANNELS}); got {noisy.shape}. Give the operator the image's shape, "
            "or use wavelet() for 1-D signals and volumes"
        )
    if jnp.iscomplexobj(noisy):
        parts = jnp.stack([noisy.real, noisy.imag])
        parts, *maps = lax.map(lambda part: by_plane(grey, part, variance / 2), parts)
        return lax.complex(*parts), *(values.sum(0) for values in maps)
    if noisy.ndim == 2:
        return grey(noisy, variance)
    basis = opponent_basis(noisy.shape[2]).astype(noisy.dtype)
    split = functools.partial(jnp.einsum, "hwc,cp->phw", precision="highest")
    merge = functools.partial(jnp.einsum, "phw,cp->hwc", precision="highest")
    variances = split(variance, basis**2) if jnp.ndim(variance) else jnp.full(len(basis), variance)
    planes, *maps = lax.map(lambda plane: grey(*plane), (split(noisy, basis), variances))
    return merge(planes, basis), *(merge(values, basis**2) for values in maps)


class ByChannel(struct.PyTreeNode):
    """`denoiser` on each channel alone, for noise that the channels share, and a map of it."""

    denoiser: Any

    def _each(self, function: Callable[[Array, Array], Any], noisy: Array, variance: Array) -> Any:
        channels = jnp.moveaxis(noisy, 2, 0), jnp.moveaxis(variance, 2, 0)
        outputs = lax.map(lambda channel: function(*channel), channels)
        return jax.tree.map(lambda planes: jnp.moveaxis(planes, 0, 2), outputs)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self._each(self.denoiser, noisy, variance)

    def with_errors(self, noisy: Array, variance: Array) -> tuple[Array, ...]:
        return self._each(self.denoiser.with_errors, noisy, variance)


def by_strip(network: Outputs, image: Array, level: Array) -> tuple[Array, ...]:
    """Run a large image through `network` in overlapping strips, to bound the memory."""
    height, width = image.shape
    # Multiples of 16 keep every strip on the grid of a multi-scale net.
    most, inner = max(_STRIP_PIXELS // width, 4 * _HALO) // 16, (height - 2 * _HALO) // 16
    if inner <= most:
        return network(image, level)
    count = math.ceil(inner / most)
    step = 16 * math.ceil(inner / count)
    window = step + 2 * _HALO + height % 16

    def outputs(start: Array | int) -> tuple[Array, ...]:
        cut = (lax.dynamic_slice_in_dim(v, start, window) if v.ndim else v for v in (image, level))
        return network(*cut)

    def strip(index: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        """Its upper halo is cut off, and its lower one overwritten by the next strip."""
        start, cut = jnp.minimum(index * step, height - window), _HALO * (index > 0)
        kept = (lax.dynamic_slice_in_dim(output, cut, window - _HALO) for output in outputs(start))
        pairs = zip(results, kept, strict=True)
        return tuple(lax.dynamic_update_slice_in_dim(*pair, start + cut, axis=0) for pair in pairs)

    blanks = tuple(jnp.zeros_like(image) for _ in jax.eval_shape(outputs, 0))
    return lax.fori_loop(0, count, strip, blanks)
