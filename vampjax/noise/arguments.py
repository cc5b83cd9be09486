"""Check what `solve` is told about the noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import as_inexact, check_variance, is_traced
from vampjax.dispatch import Given
from vampjax.noise.model import Gaussian, Noise
from vampjax.noise.passes import Detector


def _check_like_y(name: str, values: Any, y: Array) -> None:
    """An axis may be of length 1, but none may be left out, since it would be unclear which."""
    shape = np.shape(values)
    is_fitting = len(shape) == y.ndim and all(
        n in (1, m) for n, m in zip(shape, y.shape, strict=True)
    )
    if shape and not is_fitting:
        raise ValueError(
            f"{name} must be one number, or an array of y's shape {y.shape}; got shape {shape}"
        )


def checked_noise_var(given: Any, y: Array) -> Array:
    if np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.inf)
    if np.ndim(given) == 0:
        check_variance("noise_var", given)
        return jnp.asarray(given, y.real.dtype)
    _check_like_y("noise_var", given, y)
    variances = as_inexact("noise_var", given)
    if jnp.iscomplexobj(variances):
        raise ValueError("noise_var must be real: it is the mean of |w|²")
    if not is_traced(given):
        if not np.all(np.asarray(variances) >= 0):
            raise ValueError("noise_var holds NaN or a negative number. Use inf for missing data")
        if np.isinf(variances).all():
            raise ValueError("noise_var is inf everywhere, so all of y is missing")
    return variances.astype(y.real.dtype)


def checked_detector(given: Given, noise: Any, fit_offset: Any) -> Detector | None:
    """`None` if the noise is white and there is no offset."""
    A, y, is_masked, noise_var, _ = given
    if not isinstance(fit_offset, bool | np.bool_):
        raise ValueError(f"fit_offset must be True or False; got {fit_offset!r}")
    if noise is None and not fit_offset and (noise_var is None or noise_var.ndim == 0):
        return None
    if noise is not None:
        if not isinstance(noise, Noise):
            raise ValueError(
                f"noise must be vampjax.poisson(...) or vampjax.clipped(...); got {noise!r}. "
                "A variance goes in noise_var"
            )
        if jnp.iscomplexobj(y):
            raise ValueError("noise models need real measurements, and these are complex")
        for name, values in vars(noise).items():
            _check_like_y(name, values, y)
    variances = jnp.zeros_like(y.real) + (0 if noise_var is None else noise_var)
    if is_masked is not None:
        variances = jnp.where(is_masked, jnp.inf, variances)
    data = Gaussian(jnp.where(variances == jnp.inf, 0, y), variances)
    if noise is not None and not is_traced(noise, data):
        noise.check(data.values, noise_var is not None)
    learns_noise = noise_var is None and (noise is None or noise.can_learn(data))
    noise = jax.tree.map(lambda leaf: jnp.asarray(leaf, y.real.dtype), noise)
    return Detector(A, data, noise, learns_noise, bool(fit_offset))
