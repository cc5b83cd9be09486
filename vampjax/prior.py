"""The denoiser as the solvers see it: on flat vectors, in the units of their problem."""

from typing import Any, cast

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.denoisers.divergence import Denoiser, denoise, estimate_only, sign_probe, with_slopes
from vampjax.denoisers.planes import ByChannel, Outputs, is_multichannel
from vampjax.denoisers.rescaled import Rescaled, is_separable
from vampjax.operators.flat import Flat, flatten, unflatten
from vampjax.problem.setup import Setup

# A quarter turn only swaps the two parts, so phases are spread by the golden section of one.
PHASE_STEP = jnp.pi / 2 * (1 + (3 - 5**0.5) / 2)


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

    @property
    def steady(self) -> "Prior":
        """The form of it for errors that need not be white."""
        return self.replace(denoiser=getattr(self.denoiser, "steady", self.denoiser))

    @property
    def least_penalty(self) -> float:
        """The lowest that ADMM may use with it untried, against a Gaussian prior's.

        Below 1, noise that passes a threshold stays there and grows. A trained net withstands that,
        and a sparse signal that few rows see never emerges under so high a penalty.
        """
        return 0.0 if self.is_trained or is_separable(self.denoiser) else 1.0

    @property
    def is_trained(self) -> bool:
        return getattr(self.denoiser, "is_trained", False)

    @property
    def is_unconstrained(self) -> bool:
        return getattr(self.denoiser, "is_unconstrained", False)

    @property
    def knows_errors(self) -> bool:
        return getattr(self.denoiser, "knows_errors", False)

    def _rescaled(self, denoiser: Denoiser) -> Denoiser:
        return denoiser if self.setup.scales is None else Rescaled(denoiser, self.setup.scales)

    def _for(self, variance: Array) -> Denoiser:
        """The denoiser to call. Only a solve by blocks has a map of variances."""
        takes_grey = getattr(self.denoiser, "takes_grey", False)
        if variance.ndim and takes_grey and is_multichannel(self.setup.shape):
            partition = cast(Flat, self.setup.problem.A).operator._partition()
            if partition is not None and partition.repeats_channels:
                return ByChannel(self.denoiser)
        return self._rescaled(self.denoiser)

    def _arguments(self, noisy: Array, variance: Array) -> tuple[Array, Array]:
        # After a breakdown the result is dropped, but a user's denoiser must not be fed NaN.
        noisy = jnp.nan_to_num(noisy, posinf=0, neginf=0)
        variance = jnp.where((variance > 0) & jnp.isfinite(variance), variance, 1)
        parts, unit = self.setup.problem.planes[0], self.unit
        if variance.ndim:
            variance = variance.reshape(parts, *self.setup.shape)[0]
            variance *= getattr(self.denoiser, "block_margin", 1)
        return unflatten(noisy * unit, self.setup.shape), variance * parts * unit * unit

    def _per_part(self, values: Array) -> Array:
        return jnp.tile(values.ravel(), self.setup.problem.planes[0])

    def probe(self, key: Array) -> Array:
        """One probe for the whole solve makes the iteration a fixed map, which can converge."""
        origin = jnp.zeros(self.setup.problem.A.columns, self.unit.dtype)
        return sign_probe(key, unflatten(origin, self.setup.shape))

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        denoiser = self._rescaled(self.denoiser)
        estimate, divergence = denoise(denoiser, *self._arguments(noisy, variance), probe)
        return flatten(estimate) / self.unit, divergence

    def with_slopes(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        """The estimate, and a draw of its Jacobian's diagonal."""
        denoiser = self._for(variance)
        estimate, slopes = with_slopes(denoiser, *self._arguments(noisy, variance), probe)
        return flatten(estimate) / self.unit, self._per_part(slopes)

    def _viewed(self, function: Outputs, noisy: Array, variance: Array, turn: Any) -> list[Array]:
        """An estimate and any maps, from the view that `turn` picks among those taken alike."""
        image, variance = self._arguments(noisy, variance)
        phase = jnp.ones((), image.dtype)
        if jnp.iscomplexobj(image) and getattr(self.denoiser, "is_phase_symmetric", False):
            phase = jnp.exp(1j * PHASE_STEP * turn).astype(image.dtype)

        def mirrored(image: Array) -> Array:
            if getattr(self._rescaled(self.denoiser), "is_mirror_symmetric", False):
                for axis in range(min(image.ndim, 2)):
                    image = jnp.where(turn >> axis & 1, jnp.flip(image, axis), image)
            return image

        estimate, *maps = map(mirrored, function(mirrored(image * phase), mirrored(variance)))
        return [flatten(estimate * phase.conj()) / self.unit, *map(self._per_part, maps)]

    def with_errors(self, noisy: Array, variance: Array, turn: Array | int = 0) -> list[Array]:
        """The estimate and, as the denoiser predicts them, its squared errors and its slopes."""
        function = cast(Any, self._for(variance)).with_errors
        estimate, errors, slopes = self._viewed(function, noisy, variance, turn)
        return [estimate, errors / self.unit / self.unit / self.setup.problem.planes[0], slopes]

    def __call__(self, noisy: Array, variance: Array, turn: Array | int = 0) -> Array:
        def function(image: Array, variance: Array) -> tuple[Array]:
            return (estimate_only(self._for(variance), image, variance),)

        return self.setup.confine(self._viewed(function, noisy, variance, turn)[0])
