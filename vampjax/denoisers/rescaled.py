"""A separable denoiser of x, applied to u = x/scales, whose noise is the white one."""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.denoisers.bounds import Bounded
from vampjax.denoisers.divergence import Denoiser, denoise, estimate_only
from vampjax.denoisers.fitted import held


def is_separable(denoiser: Denoiser) -> bool:
    return getattr(denoiser, "is_separable", False)


def _credence(noisy: Array, variance: Array, scales: Array) -> Array:
    """Near 1, but for entries that noise alone would make larger in x than the clear ones are.

    Such an entry must stand out further, by as much as keeps the expected harm of a false one
    bounded. Otherwise a column that is nearly zero would get a huge coefficient.
    """
    tiny, parts = jnp.finfo(scales.dtype).tiny, 1 + jnp.iscomplexobj(noisy)
    surprise = parts / 2 * jnp.minimum(jnp.abs(noisy) / jnp.sqrt(variance + tiny), 1e9) ** 2
    log_scales = jnp.log(scales + tiny)
    is_clear = jax.nn.sigmoid(surprise - 2 * math.log(noisy.size)) * (scales > 0)
    log_sizes = jnp.log1p(2 * surprise) / 2 + log_scales
    typical = held(jnp.sum(is_clear * log_sizes) / (jnp.sum(is_clear) + tiny))
    harm = jnp.maximum(2 * (log_scales - typical), 0)
    return 1 / (1 + jnp.exp(jnp.minimum(harm - surprise, 80)) * -jnp.expm1(-harm))


class Rescaled(struct.PyTreeNode):
    """Where all `scales` are 1 it is `denoiser` itself. Where one is 0, so is the estimate."""

    denoiser: Denoiser
    scales: Array

    def __call__(self, noisy: Array, variance: Array) -> Array:
        denoiser, is_live = self.denoiser, self.scales > 0
        scales = jnp.where(is_live, self.scales, 1)
        if isinstance(denoiser, Bounded):
            estimate = self.replace(denoiser=denoiser.denoiser)(noisy, variance)
            estimate = denoiser.clip(estimate * scales) / scales
        elif getattr(denoiser, "is_scale_free", False):
            # It has no units of its own, so it can take those in which the noise is white.
            estimate = estimate_only(denoiser, noisy, variance)
            estimate *= lax.cond(
                jnp.all(scales == 1),
                lambda: jnp.ones(noisy.shape, scales.dtype),
                lambda: _credence(noisy, variance, self.scales).astype(scales.dtype),
            )
        else:
            estimate = estimate_only(denoiser, noisy * scales, variance * scales**2) / scales
        return estimate * is_live

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        # Signs get a diagonal Jacobian's trace exactly, and a conjugate pair that of 2×2 blocks.
        probes = jnp.stack([probe, probe.conj()]) if jnp.iscomplexobj(probe) else probe[None]
        estimates, slopes = jax.vmap(lambda p: denoise(self.__call__, noisy, variance, p))(probes)
        return estimates[0], jnp.mean(slopes) / jnp.mean(self.scales > 0, dtype=slopes.dtype)
