"""Simulated measurements."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import as_key, check_number, is_traced
from vampjax.operators.base import Operator, check_operator
from vampjax.programs import program


def measure(key: Array | int, A: Operator, x: Any, snr_db: float = 40) -> tuple[Array, Array]:
    """Return y = Ax + w and the variance of the white Gaussian noise w, per entry of y.

    The SNR is |Ax|²/|w|², and `math.inf` gives no noise. Complex y gets circular noise.
    """
    check_operator(A)
    check_number("snr_db", snr_db, "a number of decibels, or inf", lambda snr: snr > -math.inf)
    clean = A(x)
    if not is_traced(clean) and not np.isfinite(clean).all():
        raise ValueError("A(x) is not finite: remove NaN and Inf from x and from the operator")
    y, noise_var = _add_noise(as_key(key), clean, snr_db)
    if not is_traced(noise_var) and not np.isfinite(noise_var):
        raise ValueError(f"the square of A(x) is too large for {noise_var.dtype}: rescale x or A")
    return y, noise_var


@program()
def _add_noise(key: Array, clean: Array, snr_db: float) -> tuple[Array, Array]:
    noise_var = (jnp.mean(jnp.abs(clean) ** 2) * 10.0 ** (-snr_db / 10)).astype(clean.real.dtype)
    # Users pass one key to both fijl and measure; folding keeps the noise independent of A.
    noise = jax.random.normal(jax.random.fold_in(key, 0x77), clean.shape, clean.dtype)
    return clean + jnp.sqrt(noise_var) * noise, noise_var
