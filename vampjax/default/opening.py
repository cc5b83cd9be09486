"""The programs before either stage: which one is due, and which rows it starts without."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from vampjax.default import (
    blots,
    borders,
    edges,
    patches,
    screen,
    spikes,
)
from vampjax.default.detours import only_if
from vampjax.default.ending import AdmmEnd, VampEnd
from vampjax.default.lessons import Lessons
from vampjax.default.progress import (
    ADMM,
    NONE,
    SCREEN,
    VAMP,
    Progress,
    fresh_run,
)
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.problem.division import Division, usable_partition
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey, survey
from vampjax.programs import program
from vampjax.solution import RUNNING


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
        has_cut_lights=jnp.asarray(False),
        most_noise=jnp.full((), jnp.inf, inputs.y.dtype),
        vamp=VampEnd.blank(run.sound.x, division),
        admm=AdmmEnd.blank(run.sound.x),
    )


@program(is_optimised=Inputs.is_large)
def take_survey(inputs: Inputs, call: Call) -> Survey:
    partition = usable_partition(inputs.A.operator, call.denoiser)
    return survey(inputs.A, call.subkey("method"), partition, inputs.live_rows)


@program(static=(3,), is_optimised=False)
def begin(inputs: Inputs, found: Survey, call: Call, capacity: int) -> Progress:
    gross = screen.suspects(inputs, found)
    # Under a sparse prior, a lone peak may well be signal.
    is_sparse = is_separable(call.denoiser)
    peaks = jnp.zeros_like(inputs.y) if is_sparse else spikes.peaks(inputs, found, ~gross)
    state = _opening(inputs, found, call, gross, peaks, capacity)
    has_suspects = jnp.any(gross | (peaks != 0))
    return state._replace(stage=jnp.where(has_suspects, SCREEN, state.stage))


@program(is_optimised=Inputs.is_large)
def screen_suspects(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    gross = screen.convicted(inputs, call, state.is_gross)
    if not is_separable(call.denoiser):
        gross |= state.is_gross & patches.is_too_sharp(inputs, found, state.is_gross)
    peaks = state.peaks * spikes.uncorroborated(inputs, found, ~state.is_gross)
    return _opening(inputs, found, call, gross, peaks, state.run.capacity)


@program(is_optimised=Inputs.is_large)
def spare_edges(
    inputs: Inputs, found: Survey, call: Call, suspects: Array, state: Progress
) -> Progress:
    gross, is_signal = edges.sifted(inputs, suspects, state.is_gross)
    state = _opening(inputs, found, call, gross, state.peaks * ~is_signal, state.run.capacity)
    lessons = state.lessons._replace(is_signal=is_signal)
    return state._replace(lessons=lessons, lacks_edges=gross.any() & ~edges.can_be_checked(inputs))


@program(is_optimised=Inputs.is_large)
def _examine_blots(
    inputs: Inputs, found: Survey, call: Call, is_gross: Array, is_signal: Array, peaks: Array
) -> tuple[Array, Array, Array, Array]:
    is_kept = ~is_gross & (peaks == 0)
    heights, is_filled, is_all_signal, is_saturated = blots.examine(
        inputs, found, is_kept, call.key
    )
    return peaks + heights, is_filled, is_signal | (is_kept & is_all_signal), is_saturated


def find_blots(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    rows = state.is_gross, state.lessons.is_signal, state.peaks
    peaks, is_filled, is_signal, is_saturated = _examine_blots(inputs, found, call, *rows)
    lessons = state.lessons._replace(is_signal=is_signal, is_suspect=is_filled)
    return state._replace(peaks=peaks, lessons=lessons, has_cut_lights=is_saturated)


def first_state(
    inputs: Inputs, found: Survey, call: Call, capacity: int
) -> tuple[Inputs, Progress]:
    """The inputs without wrong borders, and the state in which a stage begins."""
    is_for_pictures = not is_separable(call.denoiser)
    may_have_blots = is_for_pictures and blots.may_be_present(inputs, found)
    if may_have_blots:
        _examine_blots.prepare(inputs, found, call, inputs.live_rows, inputs.live_rows, inputs.y)
    inputs = borders.trimmed(inputs, found, call)
    first = begin(inputs, found, call, capacity)
    known = inputs, found, call
    state = only_if(first.stage == SCREEN, partial(screen_suspects, *known), first)
    if is_for_pictures:
        spare = partial(spare_edges, *known, first.is_gross)
        state = only_if(found.is_high_pass & found.is_local, spare, state)
    if may_have_blots:
        state = only_if(found.is_local, partial(find_blots, *known), state)
    return inputs, state
