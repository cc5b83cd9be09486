"""After an attempt of the first stage: its failure, its wild rows and its error bar."""

import jax.numpy as jnp
from jax import Array

from vampjax.default.vamp import State, Vamp
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Run
from vampjax.operators.flat import choose
from vampjax.problem.base import Problem
from vampjax.problem.columns import has_faint_area
from vampjax.problem.division import Division
from vampjax.problem.outliers import WILD, row_variances
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.solution import Status
from vampjax.stopping import least_error, rounding

# From this divergence, x_BA is mostly the denoiser's few changes, blown up.
_IDLE = 0.75


def _is_idle(run: Run) -> Array:
    """Whether x is mostly x_AB, by the variances of its iteration or, as they swing, the last."""
    recent = jnp.maximum(run.sound.number - jnp.arange(2), 0)
    v_ab, v_ba = run.history.v_ab[recent], run.history.v_ba[recent]
    return jnp.any(v_ba > _IDLE * (v_ab + v_ba))


def excuse_failure(found: Survey, problem: Problem, end: State, run: Run) -> Run:
    """The model may also fail because nothing is left to find."""
    # Rounding errors are not Gaussian.
    is_done = (run.sound.mse < least_error(run.sound.x)) & ~end.is_surfacing
    if problem.learn_noise:
        # A learned v_w swings once it is far below v_BA. If A is orthogonal, x is then found. But
        # wild rows leave holes, which the survey did not see.
        is_done |= found.is_orthogonal & problem.live_rows.all() & _is_idle(run)
    is_done &= run.status == Status.DIVERGED.value
    converged = run._replace(status=jnp.int32(Status.CONVERGED), iteration=run.sound.number)
    return choose(is_done, converged, run)


def wild_rows(inputs: Inputs, found: Survey, attempt: Vamp, end: State, run: Run) -> Array:
    """x_BA is free of each row's own error, so rows in and out of the fit are judged alike."""
    setup, problem = attempt.setup, attempt.setup.problem
    # An orthogonal A need not mix those changes into Gaussian ones. Only spare rows can tell then.
    is_spiky = (jnp.mean(end.feedback.divergence) > _IDLE) & found.is_orthogonal
    x = jnp.where(is_spiky, run.sound.x, end.feedback.x_ba)
    residual = inputs.missed(setup, inputs.A(x))
    division = Division.of(problem, attempt.call.denoiser)
    variances = division.by_rows(row_variances, residual, found.reach, problem.live_rows)
    variances = jnp.maximum(variances, is_spiky * run.sound.noise_var) + rounding(problem.y)
    is_wild = (residual**2 > WILD**2 * variances) & (run.iteration > 0)
    return inputs.whole_entries(is_wild)


def is_calibrated(
    inputs: Inputs, found: Survey, attempt: Vamp, end: State, run: Run, most_noise: Array
) -> Array:
    call, problem = attempt.call, attempt.setup.problem
    calibrated = end.calibrated & ~found.hides_error_of(inputs.A, run.sound.x)
    # A picture's error gathers where A is blind. A separable denoiser's columns were equalised.
    if not is_separable(call.denoiser):
        calibrated &= ~has_faint_area(inputs.A, call.key)
    if not problem.learn_noise:
        return calibrated & (problem.noise_var <= most_noise)
    # The error is then nearly all noise, which on a flat spectrum only the denoiser could show.
    is_flat = found.is_flat(problem.A.columns / jnp.sum(problem.live_rows))
    return calibrated & ~(_is_idle(run) & is_flat)
