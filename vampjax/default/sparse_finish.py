"""The programs that follow ADMM under a sparse prior: pruning, and a wider error bar."""

import jax
import jax.numpy as jnp
from jax import Array

from vampjax import verdict
from vampjax.default import admm, ambiguity, pruning, tuning
from vampjax.default.auto import Auto
from vampjax.default.progress import NONE, Progress
from vampjax.driver import Call, Iterate, Loop, Run
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program


def _is_on_trial(state: Progress) -> Array:
    """The rows that ADMM found wild one by one. It takes those of a split peak for wild too."""
    return state.is_wild & ~state.is_gross & ~state.lessons.is_suspect


def _with_room(run: Run, max_iters: Array) -> Run:
    """A crowded x needs all of ADMM's iterations, so pruning may take their last third's rows."""
    last, steps = jnp.minimum(run.iteration, 2 * max_iters // 3), run.history.cg_steps
    rows = jnp.arange(len(steps))
    lost = jnp.sum(steps, where=(last < rows) & (rows <= run.iteration), dtype=steps.dtype)
    history = run.history.replace(cg_steps=steps.at[last].add(lost))
    return run._replace(iteration=last, history=history)


@program(static=(4,), is_optimised=Inputs.is_large)
def start_pruning(
    inputs: Inputs, found: Survey, state: Progress, call: Call, method: Auto
) -> tuple[pruning.Pruning, Loop]:
    setup, is_suspect = (
        admm.setup_of(inputs, state.is_gross, state.lessons.variance),
        _is_on_trial(state),
    )
    setup = setup.without(state.is_wild & ~is_suspect)
    run = _with_room(state.run, jnp.asarray(call.max_iters))
    return pruning.start(setup, call, is_suspect, inputs.A.parts[1], method.max_steps, run)


@program(is_optimised=False)
def end_pruning(
    inputs: Inputs, found: Survey, state: Progress, stage: pruning.Pruning, loop: Loop
) -> Progress:
    best, unseen = stage.best(loop.state), stage.open_error(loop.state)
    is_wild = (state.is_wild & ~_is_on_trial(state)) | (best.outliers > best.noise_var)
    run = verdict.close(stage.setup.without(is_wild).problem, loop.run)
    run = run._replace(sound=run.sound._replace(mse=jnp.fmax(run.sound.mse, unseen)))
    following = jnp.where(verdict.is_ok(run), state.after_pruning, NONE)
    return state._replace(stage=following, run=run, is_wild=is_wild)


def is_ambiguous(found: Iterate) -> Array:
    size = jnp.mean(found.x**2)
    return (size > 0) & (found.mse > tuning.AMBIGUITY * size)


@program(is_optimised=Inputs.is_large)
def widen_error_bar(inputs: Inputs, call: Call, state: Progress) -> Progress:
    run, key = state.run, jax.random.fold_in(call.subkey("method"), 2)
    mse = ambiguity.squared_error(state.setup(inputs).problem, run.sound, key, state.is_admm)
    run = run._replace(sound=run.sound._replace(mse=mse))
    # A pruned x is not shrunk where y leaves it open, so it can be worse than 0.
    is_pruned = state.is_admm & pruning.is_pruned(call.denoiser)
    return state._replace(run=run, is_ambiguous=is_pruned & is_ambiguous(run.sound))
