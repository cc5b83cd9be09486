"""Fourier samples off the grid, as in radial and spiral MRI, by nufftax."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.arguments import as_inexact, as_shape, is_traced
from vampjax.operators.base import Operator, with_field

# The corners of a turned grid reach √2 / 2. Other units go to 1 and beyond.
_HIGHEST_FREQUENCY = 0.75


def _nufftax() -> Any:
    try:
        import nufftax
    except ModuleNotFoundError as error:
        raise ImportError("nufft needs nufftax: pip install nufftax") from error
    return nufftax


class Nufft(Operator):
    """Transforms one coil at a time, which stays in the cache and needs less memory."""

    frequencies: Array  # (ndim, samples)
    coils: Array | None

    def _transform(self, kind: int, values: Array, **settings: Any) -> Array:
        """Type 2 goes from the grid to the samples, and 1 back. Both count axes from the last."""
        function = getattr(_nufftax(), f"nufft{len(self.input_shape)}d{kind}")
        points = 2 * np.pi * self.frequencies[::-1].astype(values.real.dtype)
        # In single precision, a small grid that still keeps the corner pixels within 1e-3.
        eps, upsampfac = (1e-4, 1.5) if values.dtype == jnp.complex64 else (1e-11, 2.0)

        def transform(values: Array) -> Array:
            return function(*points, values, eps=eps, upsampfac=upsampfac, **settings)

        # nufftax fails under two `vmap`s over leading axes, but not once a last axis is mapped.
        result = jax.vmap(transform, in_axes=-1)(values[..., None])[0]
        return result / math.sqrt(math.prod(self.input_shape))

    def _sample(self, image: Array) -> Array:
        return self._transform(2, image, isign=-1)

    def _spread(self, samples: Array) -> Array:
        sides = self.input_shape[::-1]
        n_modes = sides if len(sides) > 1 else sides[0]
        return self._transform(1, samples.ravel(), n_modes=n_modes, isign=1)

    def _forward(self, x: Array) -> Array:
        if self.coils is None:
            return self._sample(with_field(x, True, x))
        return lax.map(lambda coil: self._sample(with_field(coil * x, True, x)), self.coils)

    def _backward(self, y: Array) -> Array:
        if self.coils is None:
            return self._spread(y)

        def add(image: Array, channel: tuple[Array, Array]) -> tuple[Array, None]:
            coil, samples = channel
            return image + coil.conj().astype(y.dtype) * self._spread(samples), None

        return lax.scan(add, jnp.zeros(self.input_shape, y.dtype), (self.coils, y))[0]

    def support(self) -> Array | None:
        """Coil maps are set to 0 outside the object."""
        return None if self.coils is None else jnp.any(self.coils != 0, axis=0)


def _checked_frequencies(given: Any, ndim: int) -> Array:
    frequencies = as_inexact("frequencies", given)
    if jnp.iscomplexobj(frequencies):
        raise ValueError("frequencies must be real: stack their two parts along a last axis")
    if frequencies.ndim < 2 or frequencies.shape[-1] != ndim or not frequencies.size:
        raise ValueError(
            f"frequencies has shape {frequencies.shape}; it must be (..., {ndim}), "
            "with one coordinate for each axis of the signal last"
        )
    if not is_traced(given):
        highest = np.abs(np.asarray(given, float)).max()
        if not np.isfinite(highest):
            raise ValueError("frequencies must be finite")
        if highest > _HIGHEST_FREQUENCY:
            raise ValueError(
                f"frequencies must be in cycles per pixel, from -0.5 to 0.5, but reach "
                f"{highest:.4g}: divide radians by 2π, and cycles per field of view by the shape"
            )
    return frequencies


def nufft(
    frequencies: Any, shape: int | Sequence[int], *, coils: Any = None, dtype: Any = jnp.float32
) -> Nufft:
    """Sample Σₙ x[n]·exp(−2πi f·(n − shape // 2)) / √N, which on the grid is `fourier`.

    `frequencies` f has shape (..., ndim), in cycles per pixel, and `f[..., 0]` goes with the
    signal's first axis. y has shape (...). The signal has up to three axes, and is real unless
    `dtype` is complex. `coils`, of shape (C, *shape), multiply it first and make y of shape
    (C, ...). Where all of them vanish, the default solve sets x to 0. The relative error is about
    1e-4 in single precision. Needs the `nufft` extra.
    """
    shape = as_shape(shape)
    if len(shape) > 3:
        raise ValueError(f"shape must have at most three axes; got {shape}")
    frequencies = _checked_frequencies(frequencies, len(shape))
    output_shape = frequencies.shape[:-1]
    if coils is not None:
        coils = as_inexact("coils", coils)
        if coils.shape[1:] != shape or not coils.size:
            raise ValueError(
                f"coils has shape {coils.shape}; for a signal of shape {shape} it must be "
                f"(C, {', '.join(map(str, shape))}), with the coil axis first"
            )
        output_shape = (len(coils), *output_shape)
    _nufftax()
    is_complex = bool(jnp.issubdtype(dtype, jnp.complexfloating))
    return Nufft(
        shape, output_shape, is_complex, True, frequencies.reshape(-1, len(shape)).T, coils
    )
