"""The default solve: set wild entries aside, run VAMP while its model holds, and else ADMM."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from vampjax import driver, verdict
from vampjax.arguments import is_traced
from vampjax.default import (
    borders,
    edges,
    integration,
    level,
    limits,
    patches,
    pruning,
    restart,
    screen,
    spikes,
    vamp,
    vamp_review,
    zeros,
)
from vampjax.default.auto import Auto
from vampjax.default.detours import only_if
from vampjax.default.diagnosis import diagnose
from vampjax.default.ending import AdmmEnd, Ending, VampEnd
from vampjax.default.lessons import Lessons
from vampjax.default.progress import (
    ADMM,
    BLUR,
    COMPARE,
    GEOMETRY,
    NONE,
    PRUNE,
    RETRY,
    SCREEN,
    VAMP,
    Progress,
    fresh_run,
)
from vampjax.default.saturation import saturation
from vampjax.default.second_stage import (
    check_geometry,
    compare,
    end_admm,
    retry,
    review_blur,
    start_admm,
)
from vampjax.default.sparse_finish import end_pruning, start_pruning, widen_error_bar
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Loop
from vampjax.operators.flat import choose
from vampjax.problem.division import Division, usable_partition
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey, survey
from vampjax.programs import Program, program
from vampjax.solution import RUNNING, Solution, Status

# Large outliers hide smaller ones, which then take another attempt.
_MOST_ATTEMPTS = 4


class _Runs(NamedTuple):
    """Of the second stage."""

    latest: Progress
    earlier: Progress

    @property
    def stage(self) -> Array:
        return self.latest.stage


_State = TypeVar("_State", Progress, _Runs)


def _repeat(stage: int, advance: Callable[[_State], _State], state: _State) -> _State:
    """`advance` for as long as `stage` is due. An eager call compiles nothing that never is."""
    while not is_traced(state):
        if int(state.stage) != stage:
            return state
        state = advance(state)
    return lax.while_loop(lambda state: state.stage == stage, advance, state)


def _opening(
    inputs: Inputs, found: Survey, call: Call, gross: Array, peaks: Array, capacity: int
) -> Progress:
    setup = inputs.setup(~gross)
    run, division = fresh_run(setup, call, capacity), Division.of(setup.problem, call.denoiser)
    stage = jnp.where(found.is_even, VAMP, ADMM)
    stage = jnp.where(run.status == RUNNING, stage, NONE).astype(jnp.int32)
    return Progress(
        stage,
        jnp.int32(NONE),
        run,
        is_gross=gross,
        is_wild=gross,
        peaks=peaks,
        attempts=jnp.int32(0),
        is_x0_dropped=jnp.asarray(False),
        calibrated=jnp.asarray(True),
        x_ba=run.sound.x,
        is_admm=jnp.asarray(False),
        lessons=Lessons.start(inputs.y),
        pending=Lessons.start(inputs.y),
        shift=jnp.zeros((), inputs.y.dtype),
        is_truncated=jnp.asarray(False),
        is_mismatched=jnp.asarray(False),
        is_ambiguous=jnp.asarray(False),
        is_slow=jnp.asarray(False),
        lacks_noise_var=jnp.asarray(False),
        lacks_edges=jnp.asarray(False),
        most_noise=jnp.full((), jnp.inf, inputs.y.dtype),
        vamp=VampEnd.blank(run.sound.x, division),
        admm=AdmmEnd.blank(run.sound.x),
    )


@program(is_optimised=Inputs.is_large)
def _survey(inputs: Inputs, call: Call) -> Survey:
    partition = usable_partition(inputs.A.operator, call.denoiser)
    return survey(inputs.A, call.subkey("method"), partition, inputs.live_rows)


@program(static=(3,), is_optimised=False)
def _begin(inputs: Inputs, found: Survey, call: Call, capacity: int) -> Progress:
    gross = screen.suspects(inputs, found)
    # Under a sparse prior, a lone peak may well be signal.
    is_sparse = is_separable(call.denoiser)
    peaks = jnp.zeros_like(inputs.y) if is_sparse else spikes.peaks(inputs, found, ~gross)
    state = _opening(inputs, found, call, gross, peaks, capacity)
    has_suspects = jnp.any(gross | (peaks != 0))
    return state._replace(stage=jnp.where(has_suspects, SCREEN, state.stage))


@program(is_optimised=Inputs.is_large)
def _screen(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    gross = screen.convicted(inputs, call, state.is_gross)
    if not is_separable(call.denoiser):
        gross |= state.is_gross & patches.is_too_sharp(inputs, found, state.is_gross)
    peaks = state.peaks * spikes.uncorroborated(inputs, found, ~state.is_gross)
    return _opening(inputs, found, call, gross, peaks, state.run.capacity)


@program(is_optimised=Inputs.is_large)
def _spare_edges(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    gross, is_signal = edges.sifted(inputs, found, state.is_gross)
    state = _opening(inputs, found, call, gross, state.peaks * ~is_signal, state.run.capacity)
    lessons = state.lessons._replace(is_signal=is_signal)
    return state._replace(lessons=lessons, lacks_edges=gross.any() & ~edges.can_be_checked(inputs))


@program(static=(4,), is_optimised=Inputs.is_large)
def _start_vamp(
    inputs: Inputs, found: Survey, state: Progress, call: Call, method: Auto
) -> tuple[vamp.Vamp, Loop]:
    setup, call = state.setup(inputs), restart.without_x0(call, state.is_x0_dropped)
    return vamp.start(setup, call, method, fresh_run(setup, call, state.run.capacity))


@program(is_optimised=False)
def _end_vamp(
    inputs: Inputs, found: Survey, state: Progress, attempt: vamp.Vamp, loop: Loop
) -> Progress:
    """An attempt is repeated if it finds other wild entries than those it left out.

    One from x0 that fails is repeated without it.
    """
    call, problem, end = attempt.call, attempt.setup.problem, loop.state
    run = vamp_review.excuse_failure(found, problem, end, vamp.conclude(*loop))
    run = verdict.close(problem, run)

    is_wild = vamp_review.wild_rows(inputs, found, attempt, end, run) | state.is_gross
    is_repeated = (is_wild != state.is_wild).any() & (state.attempts + 1 < _MOST_ATTEMPTS)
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
        calibrated=vamp_review.is_calibrated(inputs, found, problem, end, run, most_noise),
        most_noise=most_noise,
        x_ba=end.feedback.x_ba,
        vamp=VampEnd.of(end, Division.of(problem, call.denoiser)),
    )
    if call.x0 is None:
        return ended
    is_refuted = attempt.is_warm & (end.is_misled | (has_failed & ~call.is_resumed))
    return choose(is_refuted, state._replace(is_x0_dropped=jnp.asarray(True)), ended)


@program(is_optimised=False)
def _mark(offered: Array, used: Array, state: Progress) -> Progress:
    """Rows at the borders were dead to the stages, so that none could let them back in."""
    is_border = offered & ~used
    return state._replace(is_gross=state.is_gross | is_border, is_wild=state.is_wild | is_border)


@program(is_optimised=False)
def _finish(inputs: Inputs, found: Survey, state: Progress) -> tuple[Solution, Array, Array]:
    """Also returns the squared error of a level that y leaves open, or 0, and if y has zeros."""
    setup, run = state.setup(inputs), state.run
    is_examined = verdict.is_ok(run) & (run.iteration > 0)
    clipping = saturation(inputs, setup)
    judged, open_level = diagnose(setup.problem, inputs.A.parts, found, state, clipping.loss)
    run = choose(is_examined, judged, run)
    calibrated = state.calibrated & ~(is_examined & clipping.is_present)
    solution = verdict.solution(inputs, setup, run, calibrated, state.is_wild)
    open_level = jnp.where(is_examined & solution.ok, open_level, 0)
    has_zeros = zeros.are_present(inputs, setup) & (run.iteration > 0)
    return solution.replace(shift=state.shift), open_level, has_zeros


def prepare(inputs: Inputs, call: Call, max_iters: int) -> None:
    """Begin to compile the programs that decide which stage is needed."""
    if (found := _survey.prepare(inputs, call)) is not None:
        _begin.prepare(inputs, found, call, driver.capacity(max_iters))


def solve(inputs: Inputs, call: Call, method: Auto, max_iters: int) -> tuple[Solution, Ending]:
    def staged(begin: Program, end: Program, *more: bool) -> Callable[[Progress], Progress]:
        settings = call, method, *more
        return lambda state: driver.run_stage(begin, end, (inputs, found, state), settings, _finish)

    def run_admm(runs: _Runs) -> _Runs:
        may_be_mask = is_traced(found) or bool(found.is_pointwise)
        run_once = staged(start_admm, end_admm, may_be_mask and not is_separable(call.denoiser))
        ended = run_once(runs.latest) if call.x0 is None else _repeat(ADMM, run_once, runs.latest)
        if pruning.is_pruned(call.denoiser):
            ended = _repeat(PRUNE, staged(start_pruning, end_pruning), ended)
        state = _repeat(BLUR, lambda state: review_blur(inputs, call, state), ended)
        state = _repeat(RETRY, lambda state: retry(inputs, call, state), state)
        state = _repeat(COMPARE, lambda state: compare(inputs, runs.earlier, state), state)
        return _Runs(state, ended)

    found, offered = _survey(inputs, call), inputs.live_rows
    inputs = borders.trimmed(inputs, found, call)
    state = _begin(inputs, found, call, driver.capacity(max_iters))
    state = _repeat(SCREEN, lambda state: _screen(inputs, found, call, state), state)
    if not is_separable(call.denoiser):
        takes_differences = found.is_high_pass & found.is_local
        state = only_if(takes_differences, lambda s: _spare_edges(inputs, found, call, s), state)
    state = _repeat(VAMP, staged(_start_vamp, _end_vamp), state)
    state = _repeat(ADMM, run_admm, _Runs(state, state)).latest
    if not is_separable(call.denoiser):
        state = only_if(state.is_slow, lambda s: integration.completed(inputs, call, s), state)
    state = _repeat(GEOMETRY, lambda state: check_geometry(inputs, state), state)
    if is_separable(call.denoiser) and (is_traced(state) or state.is_admm):
        state = widen_error_bar(inputs, call, state)
    if inputs.live_rows is not offered:
        state = _mark(offered, inputs.live_rows, state)
    view = inputs.A.replace(operator=None)
    ends = state.is_admm, state.lessons.variance, state.vamp, state.admm, state.run.sound
    ending = Ending(view, state.is_gross, state.is_wild, *ends)
    solution, open_level, has_zeros = _finish(inputs, found, state)
    solution = zeros.reviewed(inputs, call, state, solution, has_zeros)
    solution = level.reviewed(inputs, call, state, solution, open_level)
    return limits.reviewed(inputs, call, state, solution), ending
