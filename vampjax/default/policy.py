"""The default solve: set wild entries aside, run VAMP while its model holds, and else ADMM."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from vampjax import driver, verdict
from vampjax.arguments import is_traced
from vampjax.default import (
    acquittal,
    blindness,
    circulant,
    crowding,
    integration,
    level,
    limits,
    opening,
    pruning,
    zeros,
)
from vampjax.default.auto import Auto
from vampjax.default.detours import only_if
from vampjax.default.diagnosis import diagnose
from vampjax.default.ending import Ending
from vampjax.default.first_stage import end_vamp, start_vamp
from vampjax.default.progress import (
    ADMM,
    BLUR,
    COMPARE,
    GEOMETRY,
    LATE_VAMP,
    PRUNE,
    RETRY,
    VAMP,
    Progress,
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
from vampjax.driver import Call
from vampjax.operators.flat import choose
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import Program, program
from vampjax.solution import Solution


class _Runs(NamedTuple):
    """Of the second stage."""

    latest: Progress
    earlier: Progress

    @property
    def stage(self) -> Array:
        return self.latest.stage


class _Doubts(NamedTuple):
    """What calls for a review of the solution."""

    is_rough: Array  # its error bar is
    has_zeros: Array  # y has
    open_level: Array  # the squared error of a level that y leaves open, or 0


_State = TypeVar("_State", Progress, _Runs)


def _repeat(stage: int, advance: Callable[[_State], _State], state: _State) -> _State:
    """`advance` for as long as `stage` is due. An eager call compiles nothing that never is."""
    while not is_traced(state):
        if int(state.stage) != stage:
            return state
        state = advance(state)
    return lax.while_loop(lambda state: state.stage == stage, advance, state)


@program(is_optimised=False)
def _mark(offered: Array, used: Array, state: Progress) -> Progress:
    """Rows at the borders were dead to the stages, so that none could let them back in."""
    is_border = offered & ~used
    return state._replace(is_gross=state.is_gross | is_border, is_wild=state.is_wild | is_border)


@program(is_optimised=False)
def _finish(inputs: Inputs, found: Survey, state: Progress) -> tuple[Solution, _Doubts]:
    setup, run = state.setup(inputs), state.run
    is_examined = verdict.is_ok(run) & (run.iteration > 0)
    clipping = saturation(inputs, setup)
    judged, open_level = diagnose(setup.problem, inputs.A.parts, found, state, clipping.loss)
    run = choose(is_examined, judged, run)
    calibrated = state.calibrated & ~(is_examined & clipping.is_present)
    solution = verdict.solution(inputs, setup, run, calibrated, state.is_wild)
    open_level = jnp.where(is_examined & solution.ok, open_level, 0)
    has_zeros = zeros.are_present(inputs, setup) & (run.iteration > 0)
    # Where A takes differences, a Wiener estimate has been measured already, and at greater length.
    is_rough = ~solution.calibrated & (run.sound.number > 0) & ~state.is_slow
    return solution.replace(shift=state.shift), _Doubts(is_rough, has_zeros, open_level)


def prepare(inputs: Inputs, call: Call, max_iters: int) -> None:
    """Begin to compile the programs that decide which stage is needed."""
    if (found := opening.take_survey.prepare(inputs, call)) is not None:
        opening.begin.prepare(inputs, found, call, driver.capacity(max_iters))


def solve(inputs: Inputs, call: Call, method: Auto, max_iters: int) -> tuple[Solution, Ending]:
    def staged(begin: Program, end: Program, *more: object) -> Callable[[Progress], Progress]:
        settings = call, method, *more
        return lambda state: driver.run_stage(begin, end, (inputs, found, state), settings, _finish)

    def run_late_vamp(state: Progress) -> Progress:
        rival = staged(start_vamp, end_vamp)(state)
        rival = only_if(found.is_local, partial(review_blur, inputs, call), rival)
        return crowding.decided(inputs, state, rival)

    def run_admm(run_once: Callable[[Progress], Progress], runs: _Runs) -> _Runs:
        ended = run_once(runs.latest) if call.x0 is None else _repeat(ADMM, run_once, runs.latest)
        if pruning.is_pruned(call.denoiser):
            ended = _repeat(PRUNE, staged(start_pruning, end_pruning), ended)
        state = _repeat(BLUR, partial(review_blur, inputs, call), ended)
        if is_separable(call.denoiser):
            state = acquittal.reviewed(inputs, found, call, state)
        state = _repeat(RETRY, repeated, state)
        state = _repeat(COMPARE, partial(compare, inputs, runs.earlier), state)
        return _Runs(state, ended)

    found, offered = opening.take_survey(inputs, call), inputs.live_rows
    inputs, state = opening.first_state(inputs, found, call, driver.capacity(max_iters))
    repeated = partial(retry, inputs, call)
    state = _repeat(VAMP, staged(start_vamp, end_vamp), state)
    if is_separable(call.denoiser):
        state = _repeat(RETRY, repeated, acquittal.reviewed(inputs, found, call, state))
    if is_traced(state) or int(state.stage) == ADMM:
        may_be_local = is_traced(found) or bool(found.is_pointwise) or bool(found.is_local)
        may_fill = may_be_local and not is_separable(call.denoiser)
        run_once = staged(start_admm, end_admm, may_fill, circulant.found_in(inputs, found, call))
        state = _repeat(ADMM, partial(run_admm, run_once), _Runs(state, state)).latest
    if not is_separable(call.denoiser):
        state = only_if(state.is_slow, partial(integration.completed, inputs, call), state)
    state = _repeat(GEOMETRY, partial(check_geometry, inputs), state)
    if is_separable(call.denoiser) and (is_traced(state) or state.is_admm):
        state = widen_error_bar(inputs, call, state)
        if pruning.is_pruned(call.denoiser):
            state = _repeat(LATE_VAMP, run_late_vamp, crowding.doubted(inputs, found, call, state))
    if inputs.live_rows is not offered:
        state = _mark(offered, inputs.live_rows, state)
    view = inputs.A.replace(operator=None)
    ends = state.is_admm, state.lessons.variance, state.vamp, state.admm, state.run.sound
    ending = Ending(view, state.is_gross, state.is_wild, *ends)
    solution, doubts = _finish(inputs, found, state)
    solution = blindness.widened(inputs, call, state, solution, doubts.is_rough)
    solution = zeros.reviewed(inputs, call, state, solution, doubts.has_zeros)
    solution = level.reviewed(inputs, call, state, solution, doubts.open_level)
    return limits.reviewed(inputs, call, state, solution), ending
