"""Photon counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from vampjax.arguments import as_inexact, is_traced
from vampjax.noise.model import Fit, Gaussian, Noise
from vampjax.problem.outliers import mean_over



class Poisson(Noise):
    """Weighs each entry by its fitted mean, which at a fixed point is the Poisson likelihood."""

    scale: Array
    background: Array
    k0: float=0.
    k1: float=1.
    k2: float=0.

    def can_learn(self, data: Gaussian) -> bool:
        return False

    def check(self, y: Array, has_noise_var: bool) -> None:
        counts = np.asarray(y / self.scale)
        if has_noise_var or not np.any(counts):
            return
        if np.nanmin(counts) < 0:
            raise ValueError(
                "y has negative entries, which are no counts: give a background to poisson rather "
                "than subtract it, and the variance of any read noise as noise_var"
            )
        if np.median(counts[counts > 0]) < 0.9:
            raise ValueError(
                "y is mostly between 0 and one count: give poisson the value of one count as scale"
            )

    def first(self, data: Gaussian) -> Gaussian:
        mean = jnp.maximum(data.mean(data.values), 0)
        return Gaussian(data.values - self.background, self.scale * mean + data.variances)

    def next(self, data: Gaussian, fit: Fit) -> Gaussian:
        # The expected positive part of an uncertain mean, so that dark entries keep some variance.
        mean, deviation = jnp.maximum(fit.mean + self.background, 0), self.k1*jnp.sqrt(fit.doubt)
        score = mean / jnp.where(deviation > 0, deviation, 1)
        expected = mean * norm.cdf(score) + deviation * norm.pdf(score)
        expected += self.k0*data.mean(data.values)+self.k2*self.scale
        return Gaussian(data.values - self.background, self.scale * expected + data.variances)


def poisson(scale: Any = 1.0, background: Any = 0.0) -> Poisson:
    """For `noise=`: y is `scale` times a Poisson count, and its mean is Ax + `background`.

    Both are in the units of y, and are numbers or arrays like it. A `noise_var` adds read noise.
    """
    scale, background = as_inexact("scale", scale), as_inexact("background", background)
    if jnp.iscomplexobj(scale) or jnp.iscomplexobj(background):
        raise ValueError("scale and background must be real")
    if not is_traced(scale) and not np.all(np.isfinite(scale) & (np.asarray(scale) > 0)):
        raise ValueError("scale must be finite and above 0: it is the value of one count in y")
    if not is_traced(background) and not np.all(np.isfinite(background)):
        raise ValueError("background must be finite")
    return Poisson(scale, background)
