"""The second stage: plug-and-play ADMM, for operators that are not randomly oriented.

It has VAMP's fixed points, but is stable when single directions are measured far better than the
average. It first leaves some rows out, by which `search` sets the denoiser's level and the penalty.
Then it takes them in, and answers with a mean of its estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax import driver
from vampjax.default import tuning
from vampjax.default.auto import Auto
from vampjax.default.holdout import Holdout
from vampjax.default.normal import solve_normal
from vampjax.default.offsets import Offsets
from vampjax.default.search import DONE, ROUND, Readings, Search
from vampjax.driver import Call, Report, Run
from vampjax.operators.flat import choose
from vampjax.prior import Prior
from vampjax.problem.outliers import mean_over, row_variances
from vampjax.problem.setup import Inputs, Setup
from vampjax.problem.spectrum import bulk_gain
from vampjax.solution import History, Status, first_status
from vampjax.stopping import rounding

# A warm start carries on where this many CG steps leave off.
_MOST_STEPS = 50
# In standard deviations. An image's edges give its misfits far longer tails than a Gaussian's.
_WILD = 12


class _Point(NamedTuple):
    """All that a trial changes, and that is put back if it fails."""

    fit: Array
    estimate: Array
    dual: Array
    level: Array
    penalty: Array
    readings: Readings


class State(NamedTuple):
    point: _Point
    saved: _Point
    search: Search
    is_wild: Array
    answer: Array
    averaged: Array  # iterations on all rows


def run_admm(
    inputs: Inputs, setup: Setup, reach: Array, call: Call, method: Auto, run: Run
) -> tuple[State, Run]:
    """It starts afresh, because an earlier stage's estimate has seen the rows to be left out."""
    problem, prior, first = setup.problem, Prior(call.denoiser, setup), run.iteration
    flat = setup.confine(Offsets.of(problem).start(problem))
    is_inside = setup.confine(jnp.ones_like(flat)) > 0
    residual = problem.y - problem.A(flat)
    key = jax.random.fold_in(call.subkey("method"), 1)
    gain = bulk_gain(problem.A, key)
    holdout = Holdout.of(inputs, residual, problem.live_rows, key)
    last_search = run.max_iters - 1 - jnp.minimum(3 * ROUND, (run.max_iters - first + 1) // 2)

    def alternate(point: _Point, is_seen: Array, t: Array) -> tuple[_Point, Array]:
        target, most = point.estimate - point.dual, min(_MOST_STEPS, method.max_steps)
        fit, steps = solve_normal(problem, is_seen, point.penalty, target, point.fit, most)
        move = jnp.where(t == 0, 1, tuning.RELAXATION) * (fit - point.estimate)
        noisy = point.estimate + move + point.dual
        # Nothing is known yet, so all that the first fit holds could be error.
        level = jnp.where(t == 0, mean_over(move**2, is_inside) + problem.rounding_var, point.level)
        # A net's own artefacts build up, unless a new view keeps them moving.
        estimate = prior(noisy, level, t)
        return point._replace(fit=fit, estimate=estimate, dual=noisy - estimate, level=level), steps

    def find_wild(state: State, point: _Point, residual: Array) -> Array:
        """Against the unseen rows, so that a row once set aside has a fair chance to return."""
        limits = _WILD**2 * row_variances(residual, reach, holdout.is_held)
        limits = jnp.maximum(limits, _WILD**2 * point.readings.unseen)
        is_wild = inputs.whole_entries(residual**2 > limits)
        # One that only the unseen rows hold is more likely an edge. The fit will find it if not.
        is_found = is_wild & (~holdout.is_held | (state.search.phase == DONE))
        return is_wild & is_found.any()

    def retune(state: State, point: _Point, is_late: Array) -> State:
        search = state.search.watch(point.readings, point.level)
        following, is_kept = search.conclude(point.readings, state.saved.readings, point.level)
        is_over = (search.patience == 0) | is_late
        point = choose(is_over & ~is_kept, state.saved, point)
        search = choose(is_over, following, search)
        search = search._replace(phase=jnp.where(is_late, DONE, search.phase))

        level = jnp.maximum(search.level(point.readings), tuning.COOLING * point.level)
        # The dual is the noise that the denoiser removes, so it must shrink with the level.
        dual = point.dual * jnp.minimum(level / point.level, 1) ** tuning.SHRINK
        tuned = point._replace(
            dual=dual, level=level, penalty=search.penalty(point.readings, level, problem.learn_noise)
        )
        return state._replace(
            point=choose(search.phase == DONE, point, tuned),
            saved=choose(is_over, point, state.saved),
            search=search,
        )

    def step(state: State, run: Run) -> tuple[State, Report]:
        t, is_searching = run.iteration - first, state.search.phase != DONE
        is_seen = ~state.is_wild & ~(holdout.is_held & is_searching)
        point, steps = alternate(state.point, is_seen, t)
        residual = problem.y - problem.A(point.estimate + tuning.FIT * (point.fit - point.estimate))
        dual, contrast = mean_over(jnp.stack([point.dual, point.estimate - flat]) ** 2, is_inside)
        readings = point.readings.next(
            problem, holdout, ~state.is_wild, residual, dual / point.level, contrast + problem.rounding_var, t == 0
        )
        searched = retune(state, point._replace(readings=readings), run.iteration >= last_search)
        new = choose(
            is_searching, searched, state._replace(point=point, averaged=state.averaged + 1)
        )

        weight = jnp.where(is_searching, 1, tuning.RECENCY / (tuning.RECENCY - 1 + new.averaged)).astype(flat.dtype)
        answer = state.answer + weight * (point.estimate - state.answer)
        readings, level = new.point.readings, point.level
        # A rough guide: the larger of what the denoiser let through and what unseen rows show.
        missed = (readings.unseen - readings.noise_var) * jnp.sum(problem.live_rows) / flat.size / gain
        mse = jnp.maximum(readings.room * level, missed)
        change = jnp.mean((answer - state.answer) ** 2)
        is_settled = (new.averaged >= 2 * ROUND) & (change <= call.tol * mse + rounding(answer))
        status = first_status(
            (~jnp.isfinite(point.fit).all(), Status.DIVERGED),
            (~jnp.isfinite(point.estimate).all(), Status.NONFINITE_DENOISER),
            (~jnp.isfinite(mse + change), Status.DIVERGED),
            ((call.tol > 0) & is_settled, Status.CONVERGED),
        )
        record = History(level, mse / (1 - readings.room), steps, mse, None)
        report = Report(
            answer, readings.noise_var, record, status, status <= Status.CONVERGED.value
        )
        return new._replace(answer=answer, is_wild=find_wild(state, new.point, residual)), report

    zero = jnp.zeros_like(problem.noise_var)
    readings = Readings(residual, zero + 0.25, zero, zero, zero)
    point = _Point(flat, flat, jnp.zeros_like(flat), zero, gain / 2, readings)
    nothing = jnp.zeros_like(problem.live_rows)
    state = State(point, point, Search.start(gain), nothing, flat, jnp.int32(0))
    return driver.drive(step, state, run, setup, call)
