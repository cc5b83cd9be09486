"""Signs in the final residual that the model y = Ax + w, or the denoiser, does not fit the data."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default import alignment, baseline, level
from vampjax.default.progress import Progress
from vampjax.driver import Run
from vampjax.linear.least_squares import CERTAIN, along
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over, robust_mean
from vampjax.problem.survey import Survey
from vampjax.solution import Status, first_status

# The share of y's energy from which a misfit spoils the estimate.
HARMFUL = 0.02
# A misfit this far below an error of y is no trace of that error.
_EXACT = 1e-5
# Up to this multiple of what y allows, a noise_var is a choice: a smoother x, or a repeat's margin.
_OVERSTATED = 4


def _is_noise(problem: Problem, survey: Survey, residual: Array) -> Array:
    """Whether the spectrum shows it: signal gathers at large eigenvalues, and noise does not."""
    rows = jnp.sum(problem.live_rows)
    of_noise = problem.A.columns / rows
    found = ratio(jnp.sum(problem.A.adjoint(residual) ** 2), jnp.sum(residual**2))
    gap = survey.moment - of_noise
    error = jnp.sqrt(2 * jnp.maximum(gap, 0) * of_noise / rows)
    return ~survey.is_flat(of_noise) & (found - of_noise + 2 * error < gap / 4)


def _is_overstated(problem: Problem, most_noise: Array, residual: Array, flats: Array) -> Array:
    """Whether a given noise variance is far above what y allows, and high enough to matter."""
    # The misfit where it is large, since a variance may be meant for the noisiest rows.
    most_noise = jnp.maximum(most_noise, ratio(jnp.sum(residual**4), 3 * jnp.sum(residual**2)))
    varying = baseline.beyond_levels(flats, problem.y)
    harmful = HARMFUL * mean_over(varying**2, problem.live_rows)
    return problem.noise_var > jnp.maximum(_OVERSTATED * most_noise, harmful)


def diagnose(
    problem: Problem,
    parts: tuple[int, int],
    survey: Survey,
    state: Progress,
    cut: Array,
) -> tuple[Run, Array]:
    """Give the last run the status of the first fault that shows, and find `level.open_variance`.

    `parts` are those of `Flat`, and `cut` is the mean square that saturation may have taken from y.
    """
    run, y, is_live = state.run, problem.y, problem.live_rows
    # Told of little noise, VAMP's estimate absorbs a baseline. Its x_BA does not.
    x_ba = jnp.where(state.is_admm, run.sound.x, state.x_ba)
    signals = jnp.vstack([run.sound.x, x_ba, baseline.constants(x_ba.size, parts[0])])
    images = lax.map(problem.A, signals)
    fitted, extrinsic, flats = images[0], images[1], images[2:]
    rows, residual, harmful = jnp.sum(is_live), y - fitted, HARMFUL * jnp.sum(y**2)

    given = 0 if problem.learn_noise else rows * problem.noise_var
    excess = jnp.sum(residual**2) - given * (1 + CERTAIN * jnp.sqrt(2 / rows))
    is_unexplained = excess > jnp.maximum(jnp.sum(y**2) - given, 0) / 2
    # y of another operator looks like noise too, but then x explains no more of it than chance.
    has_signal = jnp.sum(y**2) > jnp.sum(residual**2) * (1 + CERTAIN**2 / rows)
    is_unexplained &= ~(has_signal & _is_noise(problem, survey, residual))
    # Noise fills all rows alike. What is left in a few is signal, which a sound error bar covers.
    is_peak = residual**2 > CERTAIN**2 * robust_mean(residual**2, is_live)
    is_peaked = ~state.calibrated & (jnp.sum(residual**2 * is_peak) > harmful)

    baselines = is_live & baseline.constants(y.size, parts[1])
    has_baseline = baseline.is_present(
        problem.A, baselines, residual, y - extrinsic, flats, run.sound.mse, harmful
    )
    has_phase = jnp.asarray(False)
    if parts == (1, 2):
        real, imaginary = jnp.split(fitted, 2)
        turned = jnp.concatenate([-imaginary, real])
        has_phase = is_peaked | (along(turned, residual, rows)[1] > harmful)
    # Under a mask x is simply as saturated as y, and an exact fit shows that nothing was cut.
    is_clipped = (cut > run.sound.noise_var) & ~survey.is_pointwise
    is_clipped &= jnp.sum(residual**2) > _EXACT * rows * cut
    is_overstated = jnp.asarray(False)
    if not problem.learn_noise:
        is_overstated = _is_overstated(problem, state.most_noise, residual, flats)
    status = first_status(
        (is_overstated, Status.OVERSTATED_NOISE),
        (state.lacks_noise_var, Status.UNKNOWN_NOISE),
        (state.lacks_edges, Status.LOST_EDGES),
        (jnp.abs(state.shift) > alignment.HARMFUL, Status.MISALIGNED),
        (has_baseline, Status.BASELINE),
        (has_phase, Status.COMPLEX_SIGNAL),
        (is_clipped, Status.SATURATED),
        (state.is_truncated, Status.TRUNCATED),
        (is_peaked | is_unexplained, Status.UNEXPLAINED),
        (state.lessons.is_contradicted, Status.INCONSISTENT),
        (state.is_mismatched, Status.MISMATCHED),
        (state.is_ambiguous, Status.AMBIGUOUS),
        default=run.status,
    )
    # What was taken for noise may then all be signal that x lacks.
    mse = jnp.maximum(run.sound.mse, problem.inner(residual, residual) * (status != run.status))
    judged = run._replace(status=status, sound=run.sound._replace(mse=mse))
    return judged, level.open_variance(problem, run.sound, flats)
