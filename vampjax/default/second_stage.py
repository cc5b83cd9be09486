"""The programs around a run of ADMM: its start, and whether it is repeated, kept or examined."""

import jax.numpy as jnp
from jax import Array, lax

from vampjax import verdict
from vampjax.default import (
    admm,
    alignment,
    angles,
    blur,
    clusters,
    contradiction,
    mismatch,
    pruning,
    restart,
    truncation,
)
from vampjax.default.auto import Auto
from vampjax.default.circulant import Circulant
from vampjax.default.ending import AdmmEnd
from vampjax.default.progress import (
    ADMM,
    BLUR,
    COMPARE,
    GEOMETRY,
    NONE,
    PRUNE,
    RETRY,
    Progress,
    fresh_run,
)
from vampjax.driver import Call, Loop
from vampjax.operators.flat import choose
from vampjax.problem.base import Problem
from vampjax.problem.division import usable_partition
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program
from vampjax.solution import RUNNING, Status


@program(static=(4, 5), is_optimised=Inputs.is_large)
def start_admm(
    inputs: Inputs,
    found: Survey,
    state: Progress,
    call: Call,
    method: Auto,
    may_fill: bool,
    circulant: Circulant | None,
) -> tuple[admm.Admm, Loop]:
    setup, before = admm.setup_of(inputs, state.is_gross, state.lessons.variance), state.run
    status = jnp.where(before.iteration > 0, RUNNING, before.status)
    peaks, run = state.peaks / setup.y_unit, before._replace(status=status)
    # What VAMP found wild under a model that failed counts only if its own block was the measure.
    # Such a row is a suspect of no known height. Else the block's few pixels could absorb it.
    is_suspect = state.lessons.is_suspect & ~state.lessons.is_signal
    if usable_partition(inputs.A.operator, call.denoiser) is not None:
        is_suspect |= state.is_wild & ~state.is_gross
    peaks = jnp.where(is_suspect, jnp.finfo(peaks.dtype).eps, peaks)
    call = restart.without_x0(call, state.is_x0_dropped)
    rows = peaks, state.lessons.is_signal
    return admm.start(inputs, setup, found, *rows, may_fill, circulant, call, method, run)


def _last_stage(inputs: Inputs, problem: Problem) -> Array:
    return jnp.where(alignment.can_show(inputs.A, problem), GEOMETRY, NONE).astype(jnp.int32)


@program(is_optimised=False)
def end_admm(
    inputs: Inputs, found: Survey, state: Progress, stage: admm.Admm, loop: Loop
) -> Progress:
    end, run = loop.state, admm.conclude(stage, *loop)
    problem = stage.setup.without(end.rows.is_wild).problem
    earlier = state.run.sound
    # VAMP's error bar can then fall without limit, and would make any other estimate look astray.
    least_mse = run.sound.mse * found.hides_error_of(inputs.A, run.sound.x)
    earlier = earlier._replace(mse=jnp.fmax(earlier.mse, least_mse))
    run = verdict.close(problem, *verdict.undo_if_strayed(problem, run, earlier))
    # A spike that stood out from the start may be several bins wide, and still be one event.
    is_near = clusters.beyond_chance(inputs, end.rows.is_wild & (stage.peaks == 0))
    is_near |= clusters.in_slices(inputs, end.rows.is_wild & ~state.lessons.is_suspect)
    fitted, estimated = lax.map(stage.setup.problem.A, jnp.stack([end.point.fit, run.sound.x]))
    is_new = problem.live_rows & ~state.lessons.is_suspect
    # The bins that graze x are lopsided too if the object is wider, and must stay to show that.
    residual = (problem.y - estimated) * problem.live_rows
    is_cut = truncation.is_truncated(inputs.A, inputs.live_rows, problem, run.sound.x, residual)
    is_cut &= alignment.can_show(inputs.A, problem)
    is_near |= clusters.absorbed(inputs, residual, is_new) & ~is_cut
    is_suspect = clusters.to_leave_out(is_near, end.rows.is_wild, problem)
    has_clusters = jnp.any(is_suspect)
    variance = contradiction.variance(
        stage.setup.problem, end.rows.is_wild, fitted, run.sound.noise_var
    )
    is_contradicted = (variance > 0) & ~has_clusters & ~stage.call.has_noise_model
    following = jnp.select(
        [
            state.lessons.is_contradicted,
            ~verdict.is_ok(run),
            found.is_local,
            (has_clusters | is_contradicted) & state.lessons.may_repeat,
        ],
        [COMPARE, NONE, BLUR, RETRY],
        _last_stage(inputs, problem),
    )
    is_due = pruning.is_pruned(stage.call.denoiser) & verdict.is_ok(run) & (run.iteration > 0)
    pending = state.lessons.next(
        variance=variance * is_contradicted,
        is_suspect=state.lessons.is_suspect | is_suspect,
        is_contradicted=is_contradicted,
    )
    ended = state._replace(
        stage=jnp.where(is_due, PRUNE, following).astype(jnp.int32),
        after_pruning=following.astype(jnp.int32),
        pending=pending,
        run=run,
        is_wild=state.is_gross | end.rows.is_wild,
        calibrated=run.iteration == 0,
        most_noise=stage.call.noise_limit(end.point.readings.most_noise),
        is_admm=jnp.asarray(True),
        is_slow=found.is_high_pass & verdict.is_ok(run) & (run.iteration > 0),
        admm=AdmmEnd.of(end),
    )
    if stage.call.x0 is None:
        return ended
    own = verdict.close(problem, loop.run)
    is_refuted = stage.is_warm & restart.is_refuted(stage.setup, stage.call, problem, own)
    return choose(is_refuted, state._replace(is_x0_dropped=jnp.asarray(True)), ended)


@program(is_optimised=Inputs.is_large)
def review_blur(inputs: Inputs, call: Call, state: Progress) -> Progress:
    """ADMM starts afresh if it took some of the noise for signal, or stars for hot pixels."""
    setup, run = state.setup(inputs), state.run
    rows = state.is_wild & ~state.is_gross, state.peaks != 0
    run, pending, is_repeated, most = blur.review(inputs, setup, call, run, *rows, state.lessons)
    # Such lights leave the signs of other faults too.
    run = run._replace(status=jnp.where(state.has_cut_lights, Status.SATURATED.value, run.status))
    stage = jnp.where(is_repeated, RETRY, NONE).astype(jnp.int32)
    most_noise = jnp.maximum(state.most_noise, most)
    return state._replace(stage=stage, run=run, pending=pending, most_noise=most_noise)


@program(is_optimised=False)
def retry(inputs: Inputs, call: Call, state: Progress) -> Progress:
    gross = state.is_gross & ~state.pending.is_signal
    run = fresh_run(inputs.setup(~gross), call, state.run.capacity)
    return state._replace(stage=jnp.int32(ADMM), run=run, is_gross=gross, lessons=state.pending)


@program(is_optimised=False)
def compare(inputs: Inputs, earlier: Progress, latest: Progress) -> Progress:
    """Contradictions that did not matter are no reason for a smoother x, nor for an alarm."""
    has_mattered = contradiction.has_mattered(earlier.run.sound.x, latest.run.sound.x)
    state = choose(has_mattered, latest, earlier)
    return state._replace(stage=_last_stage(inputs, state.setup(inputs).problem))


@program(is_optimised=Inputs.is_large)
def check_geometry(inputs: Inputs, state: Progress) -> Progress:
    problem, x = state.setup(inputs).problem, state.run.sound.x
    fitted, model = problem.A(x), inputs.A.unweighted()[0](x)
    residual, shift = problem.y - fitted, alignment.shift(inputs.A, problem, fitted)
    are_wrong, are_sole_cause = angles.examine(inputs.A, problem, model, residual, shift)
    is_truncated = truncation.is_truncated(inputs.A, inputs.live_rows, problem, x, residual)
    is_smooth = mismatch.is_mismatched(inputs.A, problem, residual)
    return state._replace(
        stage=jnp.int32(NONE),
        shift=jnp.where(are_sole_cause, 0, shift),
        is_truncated=is_truncated & ~are_sole_cause,
        is_mismatched=is_smooth | are_wrong,
    )
