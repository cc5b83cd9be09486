"""Masked Fourier sampling, as in MRI and coded diffraction."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import as_inexact, as_key, is_traced, refuse_mask
from vampjax.native import fft
from vampjax.native.twin import either
from vampjax.operators.base import Operator


def _sampled(x: Array, weights: Array, positions: Array) -> Array:
    spectra = jnp.fft.fftn(weights * x, axes=range(1, x.ndim + 1))
    return spectra.reshape(len(spectra), -1)[:, positions]


def _spread(samples: Array, weights: Array, positions: Array, shape: tuple[int, ...]) -> Array:
    """The transpose of `_sampled`."""
    spectra = jnp.zeros((len(weights), math.prod(shape)), samples.dtype)
    # JAX can transpose a scatter only if it is told that no index repeats.
    spectra = spectra.at[:, positions].set(samples, unique_indices=True).reshape(-1, *shape)
    return jnp.sum(weights * jnp.fft.fftn(spectra, axes=range(1, spectra.ndim)), axis=0)


class Fourier(Operator):
    """Each of `weights` times x, transformed, and sampled at `positions` of the unshifted FFT."""

    weights: Array
    positions: Array
    phases: Array  # move the origin from the corner of the image to its centre

    def _forward(self, x: Array) -> Array:
        native = fft.fourier if fft.has_fourier(x.shape) else None
        (samples,) = either(_sampled, native, (x, self.weights, self.positions))
        # Scaling the samples saves a pass over the whole spectra.
        return samples * self.phases / x.size**0.5

    def _backward(self, y: Array) -> Array:
        shape = self.input_shape
        samples = y.reshape(len(self.weights), -1).conj() * self.phases / math.prod(shape) ** 0.5
        native = fft.fourier_transpose if fft.has_fourier(shape) else None
        return either(_spread, native, (samples, self.weights, self.positions), shape)[0].conj()

    def support(self) -> Array | None:
        """Coil maps are set to 0 outside the object."""
        has_coils = len(self.output_shape) == 2
        return jnp.any(self.weights != 0, axis=0) if has_coils else None


def fourier(
    mask: Any, *, coils: Any = None, key: Array | int | None = None, dtype: Any = jnp.float32
) -> Fourier:
    """Sample `fftshift(fftn(ifftshift(x), norm="ortho"))[mask]`: frequency 0 is the mask's centre.

    The signal has the mask's shape, and is real unless `dtype` is complex. `coils`, of shape
    (C, *mask.shape), multiply it first and make y of shape (C, M). A `key` multiplies it by random
    phases, which makes the operator randomly oriented. Where all coil maps vanish, the default
    solve sets x to 0.
    """
    if is_traced(mask):
        raise ValueError("mask sets the output shape, so it cannot be traced: build A outside jit")
    refuse_mask("mask", mask)
    mask = np.asarray(mask)
    if mask.ndim == 0 or not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("mask must be an array of booleans, or of 0 and 1, with at least one set")
    sides = np.array(mask.shape)[:, None]
    frequencies = np.array(np.nonzero(mask)) - sides // 2
    positions = np.ravel_multi_index(tuple(frequencies % sides), mask.shape)
    phases = np.exp(2j * np.pi * np.sum(frequencies * (sides // 2) / sides, axis=0))

    weights = jnp.ones((1,) * (mask.ndim + 1)) if coils is None else as_inexact("coils", coils)
    if coils is not None and weights.shape[1:] != mask.shape:
        raise ValueError(
            f"coils has shape {weights.shape}; for a mask of shape {mask.shape} it must be "
            f"(C, {', '.join(map(str, mask.shape))}), with the coil axis first"
        )
    if key is not None:
        turns = jax.random.uniform(as_key(key), mask.shape, jnp.float32)
        weights = weights * jnp.exp(2j * np.pi * turns)
    output_shape = positions.shape if coils is None else (len(weights), positions.size)
    is_complex = bool(jnp.issubdtype(dtype, jnp.complexfloating))
    arrays = weights, jnp.asarray(positions, jnp.int32), jnp.asarray(phases)
    return Fourier(mask.shape, output_shape, is_complex, True, *arrays)
