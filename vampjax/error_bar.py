"""The error of VAMP's estimate, from the variances on both sides of the denoiser.

With γ the denoiser's divergence, the estimate is (1 − γ)·x_BA + γ·x_AB, whose two errors are
orthogonal. An MMSE denoiser has v_BA = v_AB·γ/(1 − γ). The next linear step measures v_BA, which
shows how far this denoiser is from that model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.operators.flat import ratio

# A relative standard error that leaves 1 dB at nearly three of them.
_PRECISE = 0.08
# Below this SNR, much of the signal can hide from a denoiser without showing in its divergence.
_CLEAR_SNR = 4.0


class Measurement(NamedTuple):
    value: Array  # may be negative, so that a mean of several is unbiased
    error: Array  # its standard error
    is_broad: Array  # it rests on so many rows that x cannot have been shaped to fit them


class Forecast(NamedTuple):
    """What Block B expects of the x_BA that it sends."""

    model: Array  # v_BA, if the denoiser were an MMSE one
    v_ba: Array  # corrected by the last measurement

    def next(self, v_ab: Array, gamma: Array, last_v_ba: Array, is_first: Array) -> "Forecast":
        model = v_ab * gamma / (1 - gamma)
        return Forecast(
            model, model * jnp.where(is_first, 1, jnp.clip(last_v_ba / self.model, 0.1, 10))
        )


def squared_error(v_ab: Array, v_ba: Array, gamma: Array) -> Array:
    return (1 - gamma) ** 2 * v_ba + gamma**2 * v_ab


def credence(surprise: Array, error: Array) -> Array:
    """The share of a gap between a measurement and a forecast that its standard `error` leaves."""
    return ratio(surprise**2, surprise**2 + (2 * error) ** 2)


def checked_error(
    v_ab: Array, gamma: Array, model: Array, last_model: Array, measured: Measurement, snr: Array
) -> tuple[Array, Array]:
    """The squared error, and whether it can be trusted, given a measurement of `last_model`."""
    is_clear, measured = snr > _CLEAR_SNR, measured._replace(value=jnp.maximum(measured.value, 0))
    # Changes of the model that the measurement could not have seen are not carried over to it.
    progress = jnp.where(is_clear, (model + measured.error) / (last_model + measured.error), 1)
    surprise = measured.value - last_model
    weight = credence(surprise, measured.error)
    v_ba = jnp.where(is_clear, (1 - weight) * model, 0)
    v_ba += jnp.where(is_clear, weight, 1) * progress * measured.value
    mse = squared_error(v_ab, v_ba, gamma)

    scatter = (1 - gamma) ** 2 * progress * measured.error
    is_precise = scatter < _PRECISE * mse
    # A wide gap between the two means that the noise variance is wrong, or else the denoiser.
    is_confirmed = measured.value < 2 * last_model + 4 * measured.error
    is_confirmed &= jnp.minimum(model, last_model) < 2 * measured.value + 4 * measured.error
    is_trusted = measured.is_broad & jnp.where(is_clear, is_confirmed, is_precise)
    # A bar that cannot be trusted errs on the high side.
    is_tight = measured.is_broad & (is_clear | is_precise)
    return mse + jnp.where(is_tight, 0, jnp.minimum(2 * scatter, v_ab)), is_trusted
