"""Apply a denoiser of grey images to colour, complex and very large ones."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.denoisers.divergence import Denoiser

_MAX_CHANNELS = 4
_STRIP_PIXELS = 2**22
_HALO = 32


def is_multichannel(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] <= _MAX_CHANNELS


def opponent_basis(channels: int) -> np.ndarray:
    """An orthonormal DCT across channels: luminance first, and the noise stays white."""
    basis = np.cos(np.pi * np.outer(np.arange(channels) + 0.5, np.arange(channels)) / channels)
    return basis / np.linalg.norm(basis, axis=0)


def by_plane(grey: Denoiser, noisy: Array, variance: Array) -> Array:
    """Denoise real and imaginary parts, and luminance and chrominances, one after another."""
    if noisy.ndim != 2 and not is_multichannel(noisy.shape):
        raise ValueError(
            f"a DnCNN denoises images of shape (height, width) or (height, width, channels ≤ "
            f"{_MAX_CHANNELS}); got {noisy.shape}. Give the operator the image's shape, "
            "or use wavelet() for 1-D signals and volumes"
        )
    if jnp.iscomplexobj(noisy):
        parts = jnp.stack([noisy.real, noisy.imag])
        return lax.complex(*lax.map(lambda part: by_plane(grey, part, variance / 2), parts))
    if noisy.ndim == 2:
        return grey(noisy, variance)
    basis = opponent_basis(noisy.shape[2]).astype(noisy.dtype)
    planes = jnp.einsum("hwc,cp->phw", noisy, basis, precision="highest")
    planes = lax.map(lambda plane: grey(plane, variance), planes)
    return jnp.einsum("phw,cp->hwc", planes, basis, precision="highest")


def by_strip(network: Callable[[Array], Array], image: Array) -> Array:
    """Run a large image through `network` in overlapping strips, to bound the memory."""
    height, width = image.shape
    # Multiples of 16 keep every strip on the grid of a multi-scale net.
    rows = max(_STRIP_PIXELS // width // 16 * 16, 4 * _HALO)
    window = rows + 2 * _HALO + height % 16
    if height <= window:
        return network(image)

    def strip(index: Array, result: Array) -> Array:
        top = jnp.minimum(index * rows, height - rows)
        start = jnp.clip(index * rows - _HALO, 0, height - window)
        output = network(lax.dynamic_slice_in_dim(image, start, window))
        core = lax.dynamic_slice_in_dim(output, top - start, rows)
        return lax.dynamic_update_slice_in_dim(result, core, top, axis=0)

    return lax.fori_loop(0, -(-height // rows), strip, jnp.zeros_like(image))
