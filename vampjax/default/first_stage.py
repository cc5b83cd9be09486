"""The programs around a run of VAMP: its start, and whether it is repeated, kept or replaced."""

import jax.numpy as jnp

from vampjax import verdict
from vampjax.default import (
    restart,
    vamp,
    vamp_review,
)
from vampjax.default.auto import Auto
from vampjax.default.ending import VampEnd
from vampjax.default.progress import (
    ADMM,
    NONE,
    VAMP,
    Progress,
    fresh_run,
)
from vampjax.driver import Call, Loop
from vampjax.operators.flat import choose
from vampjax.problem.division import Division
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program
from vampjax.solution import Status

# Large outliers hide smaller ones, which then take another attempt.
MOST_ATTEMPTS = 4


@program(static=(4,), is_optimised=Inputs.is_large)
def start_vamp(
    inputs: Inputs, found: Survey, state: Progress, call: Call, method: Auto
) -> tuple[vamp.Vamp, Loop]:
    setup, call = state.setup(inputs), restart.without_x0(call, state.is_x0_dropped)
    return vamp.start(setup, found, call, method, fresh_run(setup, call, state.run.capacity))


@program(is_optimised=False)
def end_vamp(
    inputs: Inputs, found: Survey, state: Progress, attempt: vamp.Vamp, loop: Loop
) -> Progress:
    """An attempt is repeated if it finds other wild entries than those it left out.

    One from x0 that fails is repeated without it.
    """
    call, problem, end = attempt.call, attempt.setup.problem, loop.state
    run = vamp_review.excuse_failure(found, problem, end, vamp.conclude(*loop))
    run = verdict.close(problem, run)

    is_wild = vamp_review.wild_rows(inputs, found, attempt, end, run) | state.is_gross
    is_repeated = (is_wild != state.is_wild).any() & (state.attempts + 1 < MOST_ATTEMPTS)
    has_failed = (run.status == Status.DIVERGED.value) | (run.status == Status.BREAKDOWN.value)
    stage = jnp.where(has_failed & (run.iteration < call.max_iters), ADMM, NONE)
    most_noise = call.noise_limit(jnp.max(end.linear.most_noise) + problem.rounding_var)
    ended = state._replace(
        stage=jnp.where(is_repeated, VAMP, stage).astype(jnp.int32),
        run=run,
        is_wild=jnp.where(is_repeated, is_wild, state.is_wild),
        attempts=state.attempts + 1,
        # The second stage judges x0 for itself.
        is_x0_dropped=state.is_x0_dropped & is_repeated,
        calibrated=vamp_review.is_calibrated(inputs, found, attempt, end, run, most_noise),
        most_noise=most_noise,
        x_ba=end.feedback.x_ba,
        vamp=VampEnd.of(end, Division.of(problem, call.denoiser)),
    )
    if call.x0 is None:
        return ended
    is_refuted = attempt.is_warm & (end.is_misled | (has_failed & ~call.is_resumed))
    return choose(is_refuted, state._replace(is_x0_dropped=jnp.asarray(True)), ended)
