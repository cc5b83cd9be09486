"""The last word on a run: whether its estimate can be trusted, and the `Solution` that says so."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.driver import Iterate, Run
from vampjax.operators.flat import choose
from vampjax.problem.base import Problem
from vampjax.problem.setup import Inputs, Setup
from vampjax.solution import RUNNING, History, Solution, Status
from vampjax.stopping import least_error

# Well beyond the scatter of a misfit or an error bar.
_STRAYED_GROWTH = 3.0


def is_ok(run: Run) -> Array:
    return run.status <= Status.MAX_ITERS.value


def undo_if_strayed(problem: Problem, run: Run, earlier: Iterate) -> tuple[Run, Array]:
    """Go back to an `earlier` stage's estimate if that is far better. Also returns the misfit."""
    later = run.sound
    fit, earlier_fit = lax.map(problem.misfit, jnp.stack([later.x, earlier.x]))
    # That stage's model has failed, so its error bar need not cover what it leaves of y.
    error = earlier.mse + jnp.maximum(earlier_fit - fit, 0) + least_error(later.x)
    # Nor is it a merit to fit y better than the noise allows.
    fair_fit = jnp.maximum(earlier_fit, problem.rate * problem.noise_var)
    fits_worse = fit > _STRAYED_GROWTH * (fair_fit + error)
    # Where both fit y, the later must be far from the earlier and own to the larger error too.
    is_further = jnp.mean((later.x - earlier.x) ** 2) > _STRAYED_GROWTH * error
    has_strayed = fits_worse | (is_further & (later.mse > error) & (earlier.number > 1))
    sound, misfit = choose(has_strayed, (earlier, earlier_fit), (later, fit))
    return run._replace(sound=sound), misfit


def close(problem: Problem, run: Run, misfit: Array | None = None) -> Run:
    """Give the run its final status."""
    misfit = problem.misfit(run.sound.x) if misfit is None else misfit
    # An estimate is garbage, however calmly it was reached, if it explains y worse than zero does.
    explains = misfit <= 2 * problem.inner(problem.y, problem.y)
    sound = choose(explains, run.sound, jax.tree.map(jnp.zeros_like, run.sound))
    status = jnp.where(run.status == RUNNING, Status.MAX_ITERS.value, run.status)
    is_lost = is_ok(run) & (sound.number < run.iteration)
    return run._replace(status=jnp.where(is_lost, Status.DIVERGED.value, status), sound=sound)


def _error_shares(setup: Setup, errors: Array | None) -> Array:
    """Each entry's squared error against the mean, or just 1 if nothing tells them apart."""
    if errors is None:
        return jnp.ones_like(setup.x_unit)
    errors = errors.reshape(-1, *setup.shape).sum(0)
    errors *= 1 if setup.scales is None else setup.scales**2
    mean = jnp.mean(errors)
    return jnp.where((mean > 0) & jnp.isfinite(mean), errors / mean, 1)


def solution(
    inputs: Inputs, setup: Setup, run: Run, calibrated: Array, outliers: Array
) -> Solution:
    """A closed run in the user's units."""
    sound, times = run.sound, jnp.arange(1, run.capacity + 1)
    kept = jax.tree.map(lambda rows: rows[jnp.minimum(times, sound.number)], run.history)
    mse, parts = setup.variance(sound.mse), inputs.A.parts[1]
    learned = sound.noise_var * parts * setup.y_unit * setup.y_unit
    is_representable = jnp.isfinite(mse) & ((mse > 0) | (sound.mse == 0))
    return Solution(
        x=setup.signal(sound.x),
        status=run.status,
        num_iters=sound.number,
        noise_var=learned if inputs.noise_var is None else inputs.noise_var.astype(mse.dtype),
        mse=jnp.where(is_ok(run) | (sound.number > 0), mse, jnp.inf),
        calibrated=calibrated & is_ok(run) & is_representable,
        history=History(
            setup.variance(kept.v_ab),
            setup.variance(kept.v_ba),
            jnp.where(times <= sound.number, kept.cg_steps, 0),
            setup.variance(kept.mse),
            kept.nmse,
        ),
        outliers=outliers.reshape(parts, *inputs.A.operator.output_shape).any(0),
        error_shares=_error_shares(setup, sound.errors),
    )
