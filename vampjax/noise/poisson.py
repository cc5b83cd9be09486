"""Photon counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import as_inexact, is_traced
from vampjax.noise.model import Fit, Gaussian, Noise

# The share of each variance that comes from the mean of y. Where the fit is dark it is unsure.
_POOLED = 0.25


class Poisson(Noise):
    """Takes each entry's variance from its fitted mean, since its own count would bias x low."""

    scale: Array
    background: Array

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

    def _stand_in(self, data: Gaussian, fitted: Array | float, share: float) -> Gaussian:
        """The variance is that of `fitted`, but for a `share` from the mean of y."""
        values = data.values - self.background
        mean = (1 - share) * jnp.maximum(fitted, 0) + share * jnp.maximum(data.mean(values), 0)
        return Gaussian(values, self.scale * (mean + self.background) + data.variances)

    def first(self, data: Gaussian) -> Gaussian:
        return self._stand_in(data, 0.0, 1.0)

    def next(self, data: Gaussian, fit: Fit) -> Gaussian:
        return self._stand_in(data, fit.mean, _POOLED)


def poisson(scale: Any = 1.0, background: Any = 0.0) -> Poisson:
    """For `noise=`: y is `scale` times a Poisson count, and its mean is Ax + `background`.

    Both are in the units of y, and are numbers or arrays like it. A `noise_var` adds read noise.
    """
    scale, background = as_inexact("scale", scale), as_inexact("background", background)
    if jnp.iscomplexobj(scale) or jnp.iscomplexobj(background):
        raise ValueError("scale and background must be real")
    if not is_traced(scale) and not np.all(np.isfinite(scale) & (np.asarray(scale) > 0)):
        raise ValueError("scale must be finite and above 0: it is the value of one count in y")
    if not is_traced(background) and not np.all(np.isfinite(background) & (background >= 0)):
        raise ValueError(
            "background must be finite, 0 or more: it is a mean of counts, times scale"
        )
    return Poisson(scale, background)
