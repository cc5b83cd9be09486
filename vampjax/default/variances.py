"""The default method's error variances, for the filter f = λ/(λ + ρ) and u = (Φ + ρI)⁻¹z."""

import jax.numpy as jnp
from jax import Array

from vampjax.error_bar import Measurement
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem
from vampjax.problem.filters import FilterTraces
from vampjax.problem.outliers import most_variance

# How far the forecast of v_BA and the last estimate of v_w are trusted, as relative errors.
_FORECAST_ERROR = 0.3
_NOISE_DRIFT = 2.0
# Of all that varies in y. A denoiser told of less noise than there is breaks the model at once.
_FIRST_NOISE_SHARE = 0.9
# VAMP settles where its own residual is small, which hides about 120/M dB of the error from M rows.
_FEW_ROWS = 120


def predict_v_ab(traces: FilterTraces, shift: Array, v_ba: Array, v_w: Array) -> Array:
    """The error variance of x_AB = x_BA + Aᵀu/mean(f). It is least at ρ = v_w/v_BA."""
    size = traces.passed + traces.stopped
    return size * (v_ba * traces.spread + v_w / shift * traces.mixed) / traces.passed**2


def measure_v_ab(
    problem: Problem, traces: FilterTraces, shift: Array, energy: Array, v_ba: Array, v_w: Array
) -> Array:
    """The predicted v_AB, scaled by how far `energy` = |Aᵀu|² is from its own prediction.

    In heavy noise a denoiser's divergence swings with a small error in the variance it is told,
    so a v_AB that followed the forecast alone would oscillate.
    """
    expected = v_ba * traces.passed_squared + v_w / shift * traces.mixed
    # One block can be far noisier than the v_w of all, and a denoiser told less draws the rest.
    most = 2 if problem.count == 1 else None
    return predict_v_ab(traces, shift, v_ba, v_w) * jnp.clip(energy / expected, 0.5, most)


def measure_v_ba(
    problem: Problem, traces: FilterTraces, shift: Array, energy: Array, v_ba: Array, v_w: Array
) -> Measurement:
    """v_BA from `energy` = |Aᵀu|² alone, where the `v_ba` in use leans on Block B's forecast."""
    noise = v_w / shift * traces.mixed / traces.passed_squared
    freedom = traces.passed_squared
    if problem.learn_noise:
        # What both v_BA and v_w would explain says nothing about either.
        stopped_squared = jnp.sum(problem.live_rows) - traces.passed - traces.mixed
        shared = ratio(traces.mixed**2, jnp.maximum(stopped_squared, 0))
        freedom = jnp.maximum(freedom - shared, 1e-4 * freedom)
    # That counts eigenvalues by f², though one with a small f says as much as any other.
    freedom *= (traces.passed / traces.passed_squared) ** 2
    value = energy / traces.passed_squared - noise
    enough = jnp.minimum(_FEW_ROWS, problem.A.live_columns / 2)
    is_broad = traces.passed**2 / traces.passed_squared > enough
    # What rounding adds to the noise is only assumed.
    error = (v_ba + noise) * jnp.sqrt(2 / freedom) + noise * problem.rounding_var / v_w
    return Measurement(value, error, is_broad)


def most_noise(problem: Problem, traces: FilterTraces, shift: Array, energy: Array) -> Array:
    """The highest v_w that `energy` = ρ|u|² allows, which it has if x_BA has no error."""
    rows = jnp.sum(problem.live_rows)
    stopped_squared = problem.pooled(jnp.maximum(rows - traces.passed - traces.mixed, 0))
    most = problem.pooled(shift * energy) / stopped_squared
    return jnp.nan_to_num(most_variance(most, stopped_squared * problem.count), nan=jnp.inf)


def first_guesses(
    problem: Problem, traces: FilterTraces, shift: Array, energies: tuple[Array, Array], v_w: Array
) -> tuple[Array, Array]:
    """Stand-ins for the forecast of v_BA and the last v_w, before Block B has run."""
    rows = jnp.sum(problem.live_rows)
    if problem.learn_noise:
        # On a flat spectrum only the denoiser can reveal the noise, and it does so from above.
        stopped = rows - traces.passed
        is_flat = stopped**2 > 0.97 * rows * (stopped - traces.mixed)
        v_w = jnp.where(is_flat, _FIRST_NOISE_SHARE * shift * sum(energies) / stopped, v_w)
        v_w = problem.pooled(v_w, 1 / (v_w + problem.rounding_var))
    signal = jnp.maximum(energies[0] - traces.mixed * v_w / shift, 0.1 * energies[0])
    return signal / traces.passed_squared + problem.least_variance, v_w


def estimate_variances(
    problem: Problem,
    traces: FilterTraces,
    shift: Array,
    energies: tuple[Array, Array],
    forecast: Array,
    noise_var: Array,
    is_first: Array | bool = False,
) -> tuple[Array, Array]:
    """Return v_BA and v_w from `energies` = (|Aᵀu|², ρ|u|²), by a Fisher scoring step.

    With a = v_BA and b = v_w/ρ, the energies are a·Σf² + b·Σf(1 − f) and a·Σf(1 − f) + b·Σ(1 − f)².
    They weigh every resolved eigenvalue alike, so no outlier dominates them. Where they say little,
    as when Φ is a multiple of I and a and b cannot be told apart, Block B's `forecast` decides.
    """
    signal, noise = energies
    rows = jnp.sum(problem.live_rows)
    stopped_squared = jnp.maximum(rows - traces.passed - traces.mixed, 0)
    a, b = signal / traces.passed_squared + problem.least_variance, noise_var / shift
    last_b, level = b, (signal + noise) / rows + problem.least_variance
    most_b = noise / (stopped_squared + 1e-6 * rows)
    # The energies' variance per eigenvalue, with 0.5% allowed for the inexact solve and traces.
    scatter = 2 + 2.5e-5 * traces.passed
    # Reweighting from a high start keeps a forecast that is far too low from locking in.
    for _ in range(3):
        seen = a + b * traces.mixed / traces.passed_squared
        trust = scatter * (seen / (_FORECAST_ERROR * jnp.maximum(a, forecast))) ** 2
        weight, total = traces.passed_squared + trust, signal + trust * forecast
        if problem.learn_noise:
            memory = scatter * (level / (_NOISE_DRIFT * jnp.maximum(most_b, last_b))) ** 2
            coupling = traces.mixed / weight
            information = jnp.maximum(stopped_squared - coupling * traces.mixed, 0) + memory
            b = (noise + memory * last_b - coupling * total) / information
            # All blocks have the same noise, which the quiet ones show best.
            precision = information / (level * shift + problem.rounding_var) ** 2
            b = jnp.maximum(problem.pooled(b * shift, precision) / shift, 0.05 * last_b)
            # At first all of x scatters the energies, and can hide two standard errors of noise.
            hidden = 2 * jnp.sqrt(scatter / (problem.count * problem.pooled(precision)))
            hidden = jnp.minimum(hidden, problem.pooled(_FIRST_NOISE_SHARE * most_b * shift))
            # The model check forgives a v_AB that is up to twice too low.
            v_ab = problem.pooled(predict_v_ab(traces, shift, a, jnp.stack([b * shift, hidden])))
            b = jnp.where(is_first & (v_ab[1] > 2 * v_ab[0]), hidden / shift, b)
        a = jnp.maximum((total - traces.mixed * b) / weight, 0.05 * jnp.minimum(a, forecast))
    return a + problem.least_variance, jnp.maximum(b * shift, problem.rounding_var)
