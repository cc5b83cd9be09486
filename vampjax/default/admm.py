"""The second stage: plug-and-play ADMM, for operators that are not randomly oriented.

It has VAMP's fixed points, but is stable when single directions are measured far better than the
average. It first leaves some rows out, by which `Search` sets the denoiser's level and the penalty.
Then it takes them in at a higher level, cools, and answers with a mean of its last iterates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax import driver
from vampjax.default import filling, heating, tuning
from vampjax.default.auto import Auto
from vampjax.default.circulant import Circulant
from vampjax.default.normal import solve_normal
from vampjax.default.offsets import Offsets
from vampjax.default.patches import is_positive_blur
from vampjax.default.readings import (
    ROUND,
    Calm,
    Drift,
    Holdout,
    Readings,
    RowGains,
    removed_and_kept,
)
from vampjax.default.search import DONE, Search
from vampjax.default.wild import Judge, Rows
from vampjax.denoisers.bounds import Bounded
from vampjax.denoisers.divergence import sign_probe
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Loop, Report, Run
from vampjax.operators.flat import choose, ratio
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs, Setup
from vampjax.problem.spectrum import bulk_gain
from vampjax.problem.survey import Survey
from vampjax.solution import History, Status, first_status
from vampjax.stopping import recent_mean, rounding

# A warm start carries on where this many CG steps leave off.
_MOST_STEPS = 50
# From this many unknowns its several hundred products take longer than their compilation.
_LONG = 2**16
# x less its constant part, the CG steps, and what the last fit left of y.
_Fit = tuple[Array, Array, Array]


class Point(NamedTuple):
    """All that a trial changes, and that is put back if it fails."""

    fit: Array
    estimate: Array
    dual: Array
    level: Array
    penalty: Array
    readings: Readings

    def heated(self, factor: Array) -> "Point":
        penalty = self.penalty * heating.on_penalty(factor)
        return self._replace(level=self.level * factor, penalty=penalty)

    def retuned(
        self, search: Search, drift: Drift, left: Array, doubt: Array, least_penalty: float
    ) -> "Point":
        """With the next iteration's level and penalty, when the search has `left` more."""
        level = search.level(self.readings, drift.size)
        # A drift may hold the level up only for as long as there is time to come down again.
        in_time = search.level(self.readings) / tuning.COOLING ** left.astype(level.dtype)
        level = jnp.maximum(jnp.fmin(level, in_time), tuning.COOLING * self.level)
        return self._replace(
            # The dual is the noise that the denoiser removes, so it must shrink with the level.
            dual=self.dual * jnp.sqrt(jnp.minimum(level / self.level, 1)),
            level=level,
            penalty=search.penalty(self.readings, level, doubt, least_penalty),
        )


class State(NamedTuple):
    point: Point
    saved: Point  # before the running trial
    search: Search
    drift: Drift
    rows: Rows
    answer: Array
    calm: Calm
    finishing: Array  # iterations on all rows


def _retune(state: State, left: Array, is_hasty: Array, doubt: Array, prior: Prior) -> State:
    """Set the next iteration's level and penalty, and move the search on if its phase is over.

    `left` counts the iterations that the search may still take.
    """
    point, before, is_late = state.point, state.saved.readings, left <= 0
    search = state.search.watch(point.readings, state.drift.size, point.level)
    # A sparse estimate often fits more noise, or gets worse, before it finds a better support.
    # And a learned variance comes from the same misfits, so it cannot tell how much is fitted.
    counts_fitted = prior.is_trained and not prior.setup.problem.learn_noise
    loss = point.readings.loss(before) if counts_fitted else point.readings.unseen
    following, is_kept = search.conclude(point.readings, loss, before, point.level)
    is_over = (search.patience == 0) | is_late | (prior.is_trained & search.is_losing(loss, before))
    point = choose(is_over & ~is_kept, state.saved, point)
    search = choose(is_over, following, search)
    is_done = is_late | (is_hasty & (search.phase >= 0))
    search = search._replace(phase=jnp.where(is_done, DONE, search.phase))

    tuned = point.retuned(search, state.drift, left, doubt, prior.least_penalty)
    return state._replace(
        point=choose(search.phase == DONE, point, tuned),
        saved=choose(is_over, point, state.saved),
        search=search,
    )


class Admm(struct.PyTreeNode):
    inputs: Inputs
    setup: Setup
    call: Call
    reach: Array
    peaks: Array  # their rows stay out until the search is over, and then if x does not show them
    is_signal: Array
    first: Array  # the iterations of earlier stages
    flat: Array  # the constant x that best explains y
    first_residual: Array  # what that leaves of y
    spread: Array  # its mean square
    holdout: Holdout
    row_gains: RowGains
    doubt: Array
    is_warm: Array
    circulant: Circulant | None
    method: Auto = struct.field(pytree_node=False)

    @property
    def prior(self) -> Prior:
        return Prior(self.call.denoiser, self.setup).steady

    @property
    def centred(self) -> Problem:
        """Products with the rest of x alone keep a large pedestal's rounding out of misfits."""
        return self.setup.problem.replace(y=self.first_residual)

    @property
    def is_inside(self) -> Array:
        return self.setup.confine(jnp.ones_like(self.flat)) > 0

    @property
    def is_long(self) -> bool:
        return self.flat.size >= _LONG

    @property
    def is_hasty(self) -> Array:
        """Trials, and more than a round of settling or heat, seek gains that `tol` gives up."""
        return self.is_warm & (self.call.tol >= tuning.GAIN)

    @property
    def reserve(self) -> Array:
        """The iterations that the search must leave for finishing."""
        return jnp.minimum(6 * ROUND, (self.call.max_iters - self.first + 3) // 4)

    def _since_heat(self, state: State) -> Array:
        """Iterations, negative until the heat is over. It gets a quarter of the reserve."""
        length = self.reserve // 4
        return state.finishing - jnp.where(self.is_hasty, jnp.minimum(length, ROUND), length)

    def _heat(self, state: State) -> Array:
        left, point = jnp.maximum(-self._since_heat(state), 0), state.point
        early = heating.early(left, point.readings.contrast / point.level)
        heat = jnp.where(left > 0, early, heating.last(self.prior, state.search.factors))
        return jnp.where(state.search.phase == DONE, heat, 1)

    def _fit(self, point: Point, weights: Array, is_tame: Array) -> _Fit:
        target, guess = point.estimate - self.flat - point.dual, point.fit - self.flat
        found, most = self.circulant, min(_MOST_STEPS, self.method.max_steps)
        found = found and found._replace(is_apt=found.is_apt & is_tame)
        return solve_normal(self.centred, weights, point.penalty, target, guess, most, found)

    def _alternate(self, state: State, heat: Array, t: Array) -> tuple[Point, Array, Array]:
        centred, prior, flat = self.centred, self.prior, self.flat
        is_finishing, point = state.search.phase == DONE, state.point.heated(heat)
        weights = state.rows.trust * (~state.rows.is_wild & (is_finishing | ~self.holdout.is_held))

        # Plain CG is slow to fit what is too sharp for a blur, and so gives wild rows time to show.
        is_tame = (t >= 2 * ROUND) & ~state.rows.is_wild.any()
        rest, steps, unfitted = self._fit(point, weights, is_tame)
        fit = flat + rest
        # Nothing is known at first, so all that the first fit holds could be error.
        first_level = mean_over(rest**2, self.is_inside) + centred.rounding_var
        first_level *= jnp.where(self.is_warm, tuning.WARM_LEVEL, 1)
        level = jnp.where(t == 0, first_level, point.level)
        # Away from the search's level, a long step only adds jitter.
        overshoot = ((t > 0) & (heat == 1)) * (tuning.RELAXATION - 1)
        noisy = fit + point.dual + overshoot * (fit - point.estimate)
        # A net's own artefacts build up, unless a new view keeps them moving. The search repeats
        # its round of views, since new phases would pass for a drift.
        estimate = prior(noisy, level, jnp.where(is_finishing, t, t % ROUND))
        level = jnp.where(is_finishing, state.point.level, level)
        moved = state.point._replace(fit=fit, estimate=estimate, dual=noisy - estimate, level=level)
        return moved, steps, unfitted

    def _offer(self, point: Point, cooled: Array) -> Array:
        """What enters the answer's mean.

        The estimate jitters by a share of the level, which can be far more than y leaves open. The
        fit has the same fixed point, and none of that jitter where A is strong.
        """
        if not self.prior.is_unconstrained:
            return point.estimate
        return jnp.where(cooled > 0, self.setup.confine(point.fit), point.estimate)

    def _within_bounds(self, fit: Array, unfitted: Array) -> Array:
        """What `fit` leaves of y once clipped. Else it promises a misfit that x cannot reach."""
        # A sparse signal's zeros lie at its bound, so even a good fit of it is clipped throughout.
        if not isinstance(self.call.denoiser, Bounded) or is_separable(self.call.denoiser):
            return unfitted
        signal = self.setup.signal(fit)
        return unfitted - self.centred.A(self.setup.flat(self.call.denoiser.clip(signal) - signal))

    def _search(self, state: State, residual: Array, unfitted: Array, t: Array) -> State:
        point, readings = state.point, state.point.readings
        varying, colours = point.estimate - self.flat, self.inputs.colours
        denoised = removed_and_kept(point.dual, point.level, varying, self.is_inside, colours)
        readings = readings._replace(residual=jnp.where(t == 0, residual, readings.residual))
        tame = jax.tree.map(lambda rows: rows & ~state.rows.is_wild, self.holdout)
        # x0 may have been fitted to the held rows, so the first fits from it prove nothing there.
        unfitted = jnp.where(self.is_warm & (t < ROUND), residual, unfitted)
        found = residual, unfitted, *denoised
        readings = readings.next(self.centred, tame, *found, self.spread, colours)
        drift = state.drift.next(point.estimate, residual, tame, self.row_gains, t)
        # The first round takes in what has changed since x0, so only the second shows a drift.
        drift = drift._replace(
            size=drift.size * jnp.where(self.is_warm, (t >= 2 * ROUND) * tuning.WARM_DRIFT, 1)
        )
        state = state._replace(point=point._replace(readings=readings), drift=drift)
        left = self.call.max_iters - self.reserve - (self.first + t + 1)
        return _retune(state, left, self.is_hasty, self.doubt, self.prior)

    def _judge(self, state: State, misfits: Array, heat: Array, t: Array) -> Rows:
        judge = Judge(self.inputs, self.reach, self.holdout.is_held, self.peaks, self.is_signal)
        # What the heat blurs is no reason to set a row aside, nor to let one back in.
        level = state.point.level * jnp.where(state.rows.is_wild, 1, jnp.maximum(heat, 1))
        scales = state.point.readings.unseen, level * self.row_gains.white
        return judge.rows(misfits, *scales, t, state.search.phase != DONE, state.finishing)

    def step(self, state: State, run: Run) -> tuple[State, Report]:
        t, tol, heat = run.iteration - self.first, self.call.tol, self._heat(state)
        point, steps, unfitted = self._alternate(state, heat, t)
        reachable = self._within_bounds(state.point.fit, unfitted)
        state = state._replace(point=point)
        residual = self.centred.y - self.centred.A(point.estimate - self.flat)
        finished = state._replace(finishing=state.finishing + 1)
        searched = self._search(state, residual, reachable, t)
        state = choose(state.search.phase == DONE, finished, searched)

        cooled = self._since_heat(state)
        answer = recent_mean(state.answer, self._offer(point, cooled), jnp.maximum(cooled - 1, 0))
        if self.prior.is_trained:
            state = state._replace(calm=state.calm.next(answer, cooled))
            answer = jnp.where(state.calm.is_over, state.calm.answer, answer)
        # The views' jitter cancels over a round, whose mean step is then what is left to gain.
        change = jnp.minimum(jnp.mean((answer - state.answer) ** 2), state.calm.movement / ROUND**2)
        readings = state.point.readings
        # A rough guide: the larger of what the denoiser lets through and what unseen rows show.
        shown = (readings.unseen - readings.noise_var) / self.row_gains.white
        mse = jnp.maximum(readings.room * point.level, shown)
        is_settled = (cooled >= 2 * ROUND) & (change <= tol * mse + rounding(answer))
        status = first_status(
            (~jnp.isfinite(point.fit).all(), Status.DIVERGED),
            (~jnp.isfinite(point.estimate).all(), Status.NONFINITE_DENOISER),
            (~jnp.isfinite(mse + change), Status.DIVERGED),
            ((tol > 0) & is_settled, Status.CONVERGED),
        )
        record = History(point.level, mse, steps, mse, None)
        is_sound = status <= Status.CONVERGED.value
        report = Report(answer, readings.noise_var, record, status, is_sound, run.sound.errors)
        rows = self._judge(state, jnp.stack([residual, unfitted]), heat, t)
        return state._replace(answer=answer, rows=rows), report


def setup_of(inputs: Inputs, is_gross: Array, least_noise_var: Array) -> Setup:
    # This stage measures the rounding of A's products, and so assumes only that of y.
    setup = inputs.setup(~is_gross, rounding=0.5)
    noise_var = jnp.maximum(setup.problem.noise_var, least_noise_var)
    return setup.replace(problem=setup.problem.replace(noise_var=noise_var))


def start(
    inputs: Inputs,
    setup: Setup,
    survey: Survey,
    peaks: Array,
    is_signal: Array,
    may_fill: bool,
    circulant: Circulant | None,
    call: Call,
    method: Auto,
    run: Run,
) -> tuple[Admm, Loop]:
    """From x0 or afresh: an earlier stage's estimate has seen the rows to be left out.

    `may_fill` is false where A is known to be no mask or blur, to keep that out of the program.
    """
    problem = setup.problem
    flat = setup.confine(Offsets.of(problem).start(problem))
    first_residual = problem.y - problem.A(flat)
    key = jax.random.fold_in(call.subkey("method"), 1)
    holdout, gain = (
        Holdout.of(inputs, first_residual, problem.live_rows, key),
        bulk_gain(problem.A, key),
    )
    row_gains = RowGains.of(problem, gain, survey.moment)
    doubt = problem.learn_noise * jnp.sqrt(ratio(2, jnp.sum(holdout.is_held, dtype=gain.dtype)))

    guess, is_warm = driver.first_guess(setup, call, flat)
    has_emerged = is_warm
    if may_fill:
        is_mask, is_hole = survey.is_pointwise, (peaks != 0) | ~problem.live_rows

        def filled() -> Array:
            share = jnp.where(is_mask, 1, filling.hidden_share(inputs, is_hole))
            is_used = ~holdout.is_held & (peaks == 0)
            return flat + share * filling.interpolated(setup, first_residual, is_used)

        has_holes = is_mask | (is_positive_blur(inputs, survey) & is_hole.any())
        guess = lax.cond(has_holes & ~is_warm, filled, lambda: guess)
        has_emerged |= is_mask

    # The first room and penalty are typical ones, and are soon forgotten.
    zero = jnp.zeros_like(gain)
    readings = Readings.start(first_residual, zero + 0.25, zero)
    penalty = gain / 2
    if call.x0 is not None:
        # At the low first level, a typical penalty would let heavy noise undo x0.
        misfit = mean_over((problem.y - problem.A(guess)) ** 2, problem.live_rows)
        level = tuning.WARM_LEVEL * mean_over(
            (guess - flat) ** 2, setup.confine(jnp.ones_like(flat)) > 0
        )
        penalty = jnp.maximum(penalty, is_warm * ratio(misfit, level) / 2)
    point = Point(guess, guess, jnp.zeros_like(flat), zero, penalty, readings)
    drift = Drift(guess, first_residual, zero)
    spread = mean_over(first_residual**2, problem.live_rows)
    found = flat, first_residual, spread, holdout, row_gains, doubt, is_warm
    call = call.started(is_warm)
    known = survey.reach, peaks, is_signal, run.iteration, *found
    stage = Admm(inputs, setup, call, *known, circulant, method)
    plan = Search.start(gain, has_emerged, jnp.where(stage.is_hasty, 1, 2))
    rows = Rows(peaks != 0, jnp.ones_like(problem.y))
    state = State(point, point, plan, drift, rows, guess, Calm.start(guess), jnp.int32(0))
    return stage, Loop.of(state, run)


def conclude(stage: Admm, state: State, run: Run) -> Run:
    """Complete the error bar, and ask the denoiser where the errors of x lie."""
    critic, last = Prior(stage.call.denoiser, stage.setup), state.point
    # The level falls with the variance of an x that has faded, which may lack all that noise hides.
    rows = jnp.sum(stage.setup.problem.live_rows)
    hidden = run.sound.noise_var * jnp.sqrt(2 / rows).astype(last.level.dtype)
    hidden /= stage.row_gains.white
    run = run._replace(sound=run.sound._replace(mse=jnp.fmax(run.sound.mse, hidden)))
    if not critic.knows_errors:
        return run
    # It can judge only white noise, and the stage's own lacks the frequencies that A does not see.
    white = sign_probe(jax.random.fold_in(stage.call.subkey("method"), 5), run.sound.x)
    noisy = run.sound.x + jnp.sqrt(last.level) * stage.setup.confine(white)
    errors = stage.setup.confine(critic.with_errors(noisy, last.level)[1])
    return run._replace(sound=run.sound._replace(errors=errors))
