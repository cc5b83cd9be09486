"""Noise that grows with the signal under a blur, as that of photons does.

On a dark background most rows are quiet. The second stage learns their variance, and so amplifies
the noise of the bright rows, which hold the picture.
"""

import operator

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.response import layout_of_y
from vampjax.operators.flat import Flat, flatten, ratio, unflatten
from vampjax.problem.outliers import mean_over

# Where the band that is looked at ends, against the response's geometric mean. A wide one keeps the
# noise in its place, and only a narrow one is safe from a fit that takes nearly all of it.
_WIDE, _NARROW = 1, 0.01


def _unfitted(response: Array, residual: Array, layout: tuple[int, ...], band: Array) -> Array:
    """The residual where A is weakest and a fit takes least, at the variance of white noise."""
    response += jnp.finfo(response.dtype).eps * jnp.max(response)
    weights = 1 / (1 + response / band / jnp.exp(jnp.mean(jnp.log(response))))
    values = unflatten(residual, layout)
    filtered = jnp.fft.ifftn(weights * jnp.fft.fftn(values, response.shape))
    filtered = filtered[tuple(map(slice, layout))] / jnp.sqrt(jnp.mean(weights**2))
    return flatten(filtered if jnp.iscomplexobj(values) else filtered.real)


def variances(
    A: Flat, response: Array, fitted: Array, residual: Array, live_rows: Array
) -> tuple[Array, Array]:
    """The noise variance v as a quadratic of the `fitted` y: its mean, and its mean weighted by v.

    Hot pixels and wrong borders do not follow the brightness, and so raise both alike.
    """
    layout = layout_of_y(A)
    if layout is None or any(map(operator.gt, layout, response.shape)):
        return (jnp.zeros((), residual.dtype),) * 2

    def mean(values: Array) -> Array:
        return mean_over(values, live_rows)

    bands = jnp.array([_WIDE, _NARROW], residual.dtype)
    wide, narrow = lax.map(lambda band: _unfitted(response, residual, layout, band) ** 2, bands)
    linear = fitted - mean(fitted)
    linear = ratio(linear, jnp.sqrt(mean(linear**2)))
    quadratic = linear**2 - 1 - mean(linear**3) * linear
    shares = ratio(wide, mean(wide))
    spread = sum(ratio(mean(shares * term) ** 2, mean(term**2)) for term in (linear, quadratic))
    return mean(narrow), mean(narrow) * (1 + spread)
