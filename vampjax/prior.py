"""The denoiser as the solvers see it: on flat vectors, in the units of their problem."""

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.denoisers.divergence import Denoiser, denoise, estimate_only, sign_probe
from vampjax.operators.flat import flatten, unflatten
from vampjax.problem.setup import Setup

_GOLDEN_ANGLE = jnp.pi * (3 - 5**0.5)


class Prior(struct.PyTreeNode):
    denoiser: Denoiser
    setup: Setup

    @property
    def unit(self) -> Array:
        """That of x or, if the denoiser cannot tell, one that differs by a power of two."""
        is_free = getattr(self.denoiser, "is_scale_free", False)
        return jnp.frexp(self.setup.x_unit)[0] if is_free else self.setup.x_unit

    @property
    def is_in_range(self) -> Array:
        """Whether variances from 80 dB below the signal to 40 dB above it are still numbers."""
        limits = jnp.finfo(self.unit.dtype)
        return (self.unit > 1e4 * limits.tiny**0.5) & (self.unit < 1e-2 * limits.max**0.5)

    def _arguments(self, noisy: Array, variance: Array) -> tuple[Array, Array]:
        # After a breakdown the result is dropped, but a user's denoiser must not be fed NaN.
        noisy = jnp.nan_to_num(noisy, posinf=0, neginf=0)
        variance = jnp.where((variance > 0) & jnp.isfinite(variance), variance, 1)
        parts, unit = self.setup.problem.planes[0], self.unit
        return unflatten(noisy * unit, self.setup.shape), variance * parts * unit * unit

    def probe(self, key: Array) -> Array:
        """One probe for the whole solve makes the iteration a fixed map, which can converge."""
        origin = jnp.zeros(self.setup.problem.A.columns, self.unit.dtype)
        return sign_probe(key, unflatten(origin, self.setup.shape))

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        estimate, divergence = denoise(self.denoiser, *self._arguments(noisy, variance), probe)
        return flatten(estimate) / self.unit, divergence

    def __call__(self, noisy: Array, variance: Array, turn: Array | int = 0) -> Array:
        """The estimate, from the view that `turn` picks among those the denoiser takes alike."""
        image, variance = self._arguments(noisy, variance)
        phase = jnp.ones((), image.dtype)
        if jnp.iscomplexobj(image) and getattr(self.denoiser, "is_phase_symmetric", False):
            phase = jnp.exp(1j * _GOLDEN_ANGLE * turn).astype(image.dtype)

        def mirrored(image: Array) -> Array:
            if getattr(self.denoiser, "is_mirror_symmetric", False):
                for axis in range(min(image.ndim, 2)):
                    image = jnp.where(turn >> axis & 1, jnp.flip(image, axis), image)
            return image

        estimate = estimate_only(self.denoiser, mirrored(image * phase), variance)
        return self.setup.confine(flatten(mirrored(estimate) * phase.conj()) / self.unit)
