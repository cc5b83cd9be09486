"""The default solve: set wild entries aside, run VAMP while its model holds, and else ADMM."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from vampjax import driver, verdict
from vampjax.arguments import is_traced
from vampjax.default import admm, blur, clusters, contradiction, patches, screen, spikes, vamp
from vampjax.default.auto import Auto
from vampjax.default.diagnosis import diagnose
from vampjax.default.ending import AdmmEnd, Ending, VampEnd
from vampjax.default.lessons import Lessons
from vampjax.default.saturation import saturation
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Loop, Run
from vampjax.operators.flat import choose
from vampjax.prior import Prior
from vampjax.problem.division import Division, usable_partition
from vampjax.problem.outliers import row_variances
from vampjax.problem.setup import Inputs, Setup
from vampjax.problem.survey import Survey, survey
from vampjax.programs import Program, program
from vampjax.solution import RUNNING, Solution, Status
from vampjax.stopping import rounding

# In standard deviations. VAMP's residuals are Gaussian, so one row in 10⁹ gets there by chance.
_WILD = 6
# Large outliers hide smaller ones, which then take another attempt.
_MOST_ATTEMPTS = 4
_SCREEN, _VAMP, _ADMM, _BLUR, _RETRY, _COMPARE, _NONE = range(7)


class _Progress(NamedTuple):
    stage: Array  # the one that is due
    run: Run
    is_gross: Array  # wild at first sight, and left out of the problem that `run` solved
    is_wild: Array  # found while it ran
    peaks: Array  # from `spikes`
    attempts: Array
    calibrated: Array
    is_admm: Array  # `run` ended in that stage
    lessons: Lessons
    vamp: VampEnd
    admm: AdmmEnd


class _Runs(NamedTuple):
    """Of the second stage."""

    latest: _Progress
    earlier: _Progress

    @property
    def stage(self) -> Array:
        return self.latest.stage


_State = TypeVar("_State", _Progress, _Runs)


def _repeat(stage: int, advance: Callable[[_State], _State], state: _State) -> _State:
    """`advance` for as long as `stage` is due. An eager call compiles nothing that never is."""
    while not is_traced(state):
        if int(state.stage) != stage:
            return state
        state = advance(state)
    return lax.while_loop(lambda state: state.stage == stage, advance, state)


def _start(setup: Setup, call: Call, capacity: int) -> Run:
    return driver.start(setup, call, capacity, Prior(call.denoiser, setup).knows_errors)


def _opening(
    inputs: Inputs, found: Survey, call: Call, gross: Array, peaks: Array, capacity: int
) -> _Progress:
    setup = inputs.setup(~gross)
    run, division = _start(setup, call, capacity), Division.of(setup.problem, call.denoiser)
    stage = jnp.where(found.is_even, _VAMP, _ADMM)
    stage = jnp.where(run.status == RUNNING, stage, _NONE).astype(jnp.int32)
    return _Progress(
        stage,
        run,
        is_gross=gross,
        is_wild=gross,
        peaks=peaks,
        attempts=jnp.int32(0),
        calibrated=jnp.asarray(True),
        is_admm=jnp.asarray(False),
        lessons=Lessons.start(inputs.y),
        vamp=VampEnd.blank(run.sound.x, division),
        admm=AdmmEnd.blank(run.sound.x),
    )


@program(is_optimised=Inputs.is_large)
def _survey(inputs: Inputs, call: Call) -> Survey:
    partition = usable_partition(inputs.A.operator, call.denoiser)
    return survey(inputs.A, call.subkey("method"), partition)


@program(static=(3,), is_optimised=False)
def _begin(inputs: Inputs, found: Survey, call: Call, capacity: int) -> _Progress:
    gross = screen.suspects(inputs, found)
    # Under a sparse prior, a lone peak may well be signal.
    is_sparse = is_separable(call.denoiser)
    peaks = jnp.zeros_like(inputs.y) if is_sparse else spikes.peaks(inputs, found, ~gross)
    state = _opening(inputs, found, call, gross, peaks, capacity)
    has_suspects = jnp.any(gross | (peaks != 0))
    return state._replace(stage=jnp.where(has_suspects, _SCREEN, state.stage))


@program(is_optimised=Inputs.is_large)
def _screen(inputs: Inputs, found: Survey, call: Call, state: _Progress) -> _Progress:
    gross = screen.convicted(inputs, call, state.is_gross)
    if not is_separable(call.denoiser):
        gross |= state.is_gross & patches.is_too_sharp(inputs, found, state.is_gross)
    peaks = state.peaks * spikes.uncorroborated(inputs, found, ~state.is_gross)
    return _opening(inputs, found, call, gross, peaks, state.run.capacity)


@program(static=(4,), is_optimised=Inputs.is_large)
def _start_vamp(
    inputs: Inputs, found: Survey, state: _Progress, call: Call, method: Auto
) -> tuple[vamp.Vamp, Loop]:
    setup = inputs.setup(~state.is_gross).without(state.is_wild)
    return vamp.start(setup, call, method, _start(setup, call, state.run.capacity))


@program(is_optimised=False)
def _end_vamp(
    inputs: Inputs, found: Survey, state: _Progress, attempt: vamp.Vamp, loop: Loop
) -> _Progress:
    """An attempt is repeated if it finds other wild entries than those it left out."""
    setup, call, problem, end = attempt.setup, attempt.call, attempt.setup.problem, loop.state
    run = verdict.close(problem, vamp.conclude(*loop))

    # x_BA is free of each row's own error, so rows in and out of the fit are judged alike.
    residual = inputs.y / setup.y_unit - inputs.A(end.feedback.x_ba)
    division = Division.of(problem, call.denoiser)
    variances = division.by_rows(row_variances, residual, found.reach, problem.live_rows)
    variances += rounding(problem.y)
    is_wild = (residual**2 > _WILD**2 * variances) & inputs.live_rows & (run.iteration > 0)
    is_wild = inputs.whole_entries(is_wild) | state.is_gross
    is_repeated = (is_wild != state.is_wild).any() & (state.attempts + 1 < _MOST_ATTEMPTS)
    has_failed = (run.status == Status.DIVERGED.value) | (run.status == Status.BREAKDOWN.value)
    stage = jnp.where(has_failed & (run.iteration < call.max_iters), _ADMM, _NONE)
    return state._replace(
        stage=jnp.where(is_repeated, _VAMP, stage).astype(jnp.int32),
        run=run,
        is_wild=jnp.where(is_repeated, is_wild, state.is_wild),
        attempts=state.attempts + 1,
        calibrated=end.calibrated,
        vamp=VampEnd.of(end, division),
    )


@program(static=(4,), is_optimised=Inputs.is_large)
def _start_admm(
    inputs: Inputs, found: Survey, state: _Progress, call: Call, method: Auto
) -> tuple[admm.Admm, Loop]:
    setup, before = admm.setup_of(inputs, state.is_gross, state.lessons.variance), state.run
    status = jnp.where(before.iteration > 0, RUNNING, before.status)
    peaks, run = state.peaks / setup.y_unit, before._replace(status=status)
    # What VAMP found wild under a model that failed counts only if its own block was the measure.
    # Such a row is a suspect of no known height. Else the block's few pixels could absorb it.
    is_suspect = state.lessons.is_suspect
    if usable_partition(inputs.A.operator, call.denoiser) is not None:
        is_suspect |= state.is_wild & ~state.is_gross
    peaks = jnp.where(is_suspect, jnp.finfo(peaks.dtype).eps, peaks)
    return admm.start(inputs, setup, found.reach, peaks, state.lessons.is_signal, call, method, run)


@program(is_optimised=False)
def _end_admm(
    inputs: Inputs, found: Survey, state: _Progress, stage: admm.Admm, loop: Loop
) -> _Progress:
    end, run = loop.state, admm.conclude(stage, *loop)
    problem = stage.setup.without(end.rows.is_wild).problem
    run = verdict.close(problem, *verdict.undo_if_strayed(problem, run, state.run.sound))
    is_suspect = clusters.in_slices(inputs, end.rows.is_wild & ~state.lessons.is_suspect)
    has_clusters = jnp.any(is_suspect & problem.live_rows)
    variance = contradiction.variance(problem, end.point.fit, run.sound.noise_var)
    is_contradicted = (variance > 0) & ~has_clusters & ~stage.call.has_noise_model
    following = jnp.select(
        [
            state.lessons.is_contradicted,
            ~verdict.is_ok(run),
            found.is_local,
            (has_clusters | is_contradicted) & state.lessons.may_repeat,
        ],
        [_COMPARE, _NONE, _BLUR, _RETRY],
        _NONE,
    )
    learned = state.lessons.next(
        variance=variance * is_contradicted,
        is_suspect=state.lessons.is_suspect | is_suspect,
        is_contradicted=is_contradicted,
    )
    return state._replace(
        stage=following.astype(jnp.int32),
        lessons=choose(following == _RETRY, learned, state.lessons),
        run=run,
        is_wild=state.is_gross | end.rows.is_wild,
        calibrated=run.iteration == 0,
        is_admm=jnp.asarray(True),
        admm=AdmmEnd.of(end),
    )


@program(is_optimised=Inputs.is_large)
def _blur(inputs: Inputs, call: Call, state: _Progress) -> _Progress:
    """ADMM starts afresh if it took some of the noise for signal, or stars for hot pixels."""
    setup, run = inputs.setup(~state.is_gross).without(state.is_wild), state.run
    is_wild = state.is_wild & ~state.is_gross
    run, lessons, is_repeated = blur.review(inputs, setup, call, run, is_wild, state.lessons)
    gross = state.is_gross & ~lessons.is_signal
    return state._replace(
        stage=jnp.where(is_repeated, _ADMM, _NONE).astype(jnp.int32),
        run=choose(is_repeated, _start(inputs.setup(~gross), call, run.capacity), run),
        is_gross=gross,
        lessons=lessons,
    )


@program(is_optimised=False)
def _retry(inputs: Inputs, call: Call, state: _Progress) -> _Progress:
    run = _start(inputs.setup(~state.is_gross), call, state.run.capacity)
    return state._replace(stage=jnp.int32(_ADMM), run=run)


@program(is_optimised=False)
def _compare(earlier: _Progress, latest: _Progress) -> _Progress:
    """Contradictions that did not matter are no reason for a smoother x, nor for an alarm."""
    lessons = earlier.lessons._replace(
        variance=jnp.zeros_like(earlier.lessons.variance), is_contradicted=jnp.asarray(False)
    )
    has_mattered = contradiction.has_mattered(earlier.run.sound.x, latest.run.sound.x)
    return choose(has_mattered, latest, earlier._replace(lessons=lessons))._replace(
        stage=jnp.int32(_NONE)
    )


@program(is_optimised=False)
def _finish(inputs: Inputs, found: Survey, state: _Progress) -> Solution:
    setup, run = inputs.setup(~state.is_gross).without(state.is_wild), state.run
    is_examined = verdict.is_ok(run) & (run.iteration > 0)
    clipping = saturation(setup.problem)
    judged = diagnose(setup.problem, inputs.A.parts, found, run, state.calibrated, clipping.loss)
    run = choose(is_examined, judged, run)
    is_doubted = verdict.is_ok(run) & state.lessons.is_contradicted
    run = run._replace(status=jnp.where(is_doubted, Status.INCONSISTENT.value, run.status))
    calibrated = state.calibrated & ~(is_examined & clipping.is_present)
    return verdict.solution(inputs, setup, run, calibrated, state.is_wild)


def prepare(inputs: Inputs, call: Call, max_iters: int) -> None:
    """Begin to compile the programs that decide which stage is needed."""
    if (found := _survey.prepare(inputs, call)) is not None:
        _begin.prepare(inputs, found, call, driver.capacity(max_iters))


def solve(inputs: Inputs, call: Call, method: Auto, max_iters: int) -> tuple[Solution, Ending]:
    def staged(begin: Program, end: Program) -> Callable[[_Progress], _Progress]:
        settings = call, method
        return lambda state: driver.run_stage(begin, end, (inputs, found, state), settings, _finish)

    def second_stage(runs: _Runs) -> _Runs:
        ended = staged(_start_admm, _end_admm)(runs.latest)
        state = _repeat(_BLUR, lambda state: _blur(inputs, call, state), ended)
        state = _repeat(_RETRY, lambda state: _retry(inputs, call, state), state)
        return _Runs(_repeat(_COMPARE, lambda state: _compare(runs.earlier, state), state), ended)

    found = _survey(inputs, call)
    state = _begin(inputs, found, call, driver.capacity(max_iters))
    state = _repeat(_SCREEN, lambda state: _screen(inputs, found, call, state), state)
    state = _repeat(_VAMP, staged(_start_vamp, _end_vamp), state)
    state = _repeat(_ADMM, second_stage, _Runs(state, state)).latest
    view = inputs.A.replace(operator=None)
    ends = state.is_admm, state.lessons.variance, state.vamp, state.admm
    ending = Ending(view, state.is_gross, state.is_wild, *ends)
    return _finish(inputs, found, state), ending
