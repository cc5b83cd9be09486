"""The first stage: VAMP, for as long as its Gaussian model holds."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax import driver
from vampjax.default import restart
from vampjax.default.auto import Auto, AutoState
from vampjax.default.onsager import Audit, denoise_blocks
from vampjax.denoisers.divergence import extrinsic, inside_unit
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Iterate, Loop, Report, Run
from vampjax.error_bar import Forecast, Measurement, checked_error, squared_error
from vampjax.linear.base import Feedback, Message
from vampjax.operators.flat import choose
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.division import Division
from vampjax.problem.setup import Setup
from vampjax.problem.survey import Survey
from vampjax.solution import History, Status
from vampjax.stopping import Trend, judge, recent_mean

# With fewer measurements, chance puts plateaus in VAMP's way, which it crosses if given time.
_STEADY_ROWS = 1024
# A rise of v_AB that matters to the error bar, and a forecast that no denoiser's flaws explain.
# The rises halve, so that all those after one of 0.5 dB add up to as much again.
_RISE, _HIDDEN = 1.12, 4.0
# Of what x0 leaves of y, at a first guess. Noise that is taken for a change of x spoils x0.
_NOISE_SHARE = 0.3
# Of v_AB, from one view to the next.
_JITTER = 0.05
# Of a picture's variance. A larger error is smooth too, and A must mix its frequencies.
_FINE = 0.1


class State(NamedTuple):
    linear: AutoState
    feedback: Feedback
    forecast: Forecast
    trend: Trend
    answer: Array  # the last estimate or, where v_AB no longer falls, a mean of the last ones
    calibrated: Array
    confirmed: Iterate  # the last one after which the model still held
    is_surfacing: Array  # the error of x0 is still coming into A's view
    is_misled: Array  # it never will
    audit: Audit


def _surface(state: State, message: Message, model: Array, t: Array) -> State:
    """Wait for the error of x0 to come into view, or end the attempt if it stays hidden.

    x0 was fitted to the same rows, so most of its error lies where they miss it. v_AB then starts
    too low, and its rise is no divergence. What stays hidden shows in the denoiser's forecast.
    """
    # The error of x0 depends on A, so the model says nothing about the pass that follows.
    model_holds = state.linear.model_holds | (state.is_surfacing & (t == 1))
    is_misled = state.is_surfacing & (model > _HIDDEN * message.v_ba)
    linear = state.linear._replace(model_holds=model_holds & ~is_misled)
    state = state._replace(linear=linear, is_misled=is_misled)
    is_surfacing = state.is_surfacing & ((t == 0) | (message.v_ab > _RISE * state.trend.last))
    infinity = message.v_ab + jnp.inf
    forgotten = state._replace(
        linear=state.linear._replace(lowest_v_ab=state.linear.lowest_v_ab + infinity),
        trend=state.trend._replace(lowest=infinity),
    )
    return choose(is_surfacing, forgotten, state)._replace(is_surfacing=is_surfacing)


def _linear_step(
    division: Division, method: Auto, state: AutoState, feedback: Feedback
) -> tuple[AutoState, Message]:
    def step(
        problem: Problem, state: AutoState, x_ba: Array, v_ba: Array
    ) -> tuple[AutoState, Message]:
        return method.step(problem, state, feedback._replace(x_ba=x_ba, v_ba=v_ba))

    state, message = division.each(step, state, division.cut(feedback.x_ba), feedback.v_ba)
    return state, message._replace(x_ab=division.join(message.x_ab))


def _error_bar(
    division: Division,
    v_ab: Array,
    gamma: Array,
    models: tuple[Array, Array],
    measured: Measurement,
    snr: Array,
) -> tuple[Array, Array]:
    """`checked_error` of the whole, in which each block counts as it does in the error."""
    if division.partition is None:
        return checked_error(v_ab, gamma, *models, measured, snr)
    whole_v_ab = division.mean(v_ab)
    whole_gamma = jnp.sqrt(division.mean(gamma**2 * v_ab) / whole_v_ab)
    weights = ((1 - gamma) / (1 - whole_gamma)) ** 2
    value, model, last_model = (division.mean(weights * v) for v in (measured.value, *models))
    error = jnp.sqrt(division.mean((weights * measured.error) ** 2) / gamma.size)
    measured = Measurement(value, error, jnp.asarray(True))
    return checked_error(whole_v_ab, whole_gamma, model, last_model, measured, snr)


class Vamp(struct.PyTreeNode):
    """Ends as `DIVERGED` at the first iteration that breaks the model."""

    setup: Setup
    call: Call
    probe: Array
    is_warm: Array
    keeps_smooth: Array  # A does, and the denoiser is one for pictures
    method: Auto = struct.field(pytree_node=False)

    def step(self, state: State, run: Run) -> tuple[State, Report]:
        setup, call, problem = self.setup, self.call, self.setup.problem
        prior, division = Prior(call.denoiser, setup), Division.of(problem, call.denoiser)
        caution, mean = max(_STEADY_ROWS / problem.A.rows, 1), division.mean
        # With a block's few rows a net's artefacts build up, unless new views keep them moving.
        is_turning = division.partition is not None and prior.knows_errors
        least_progress = jnp.maximum(call.tol, _JITTER * is_turning)

        t = run.iteration
        linear, message = _linear_step(division, self.method, state.linear, state.feedback)
        v_ab, v_ba = message.v_ab, message.v_ba
        noise_var, steps = mean(message.noise_var), jnp.max(message.steps)
        message = Message(message.x_ab, mean(v_ab), mean(v_ba), noise_var, steps)
        state = state._replace(linear=linear)
        if call.x0 is not None:
            state = _surface(state, message, mean(state.forecast.model), t)
        model_holds, is_held_back = state.linear.model_holds.all(), linear.is_held_back.any()
        arguments = state.audit, message.x_ab, v_ab, self.probe, t if is_turning else 0
        (estimate, divergence, errors), audit = denoise_blocks(prior, division, *arguments)
        x_ba = extrinsic(message.x_ab, estimate, division.spread(divergence))[0]
        gamma = inside_unit(divergence)
        forecast = state.forecast.next(v_ab, gamma, v_ba, t == 0)
        snr = jnp.sum(problem.y**2) / jnp.sum(problem.live_rows) / message.noise_var - 1
        models = forecast.model, state.forecast.model
        mse, calibrated = _error_bar(division, v_ab, gamma, models, linear.measured, snr)
        # The first forecast has not been measured yet.
        mse = jnp.where(t == 0, mean(squared_error(v_ab, forecast.v_ba, gamma)), mse)
        calibrated &= (t > 0) & ~state.is_surfacing

        trend = state.trend.next(message.v_ab, estimate, least_progress)
        trend = trend._replace(stalled=jnp.where(is_held_back, 0, trend.stalled))
        answer = recent_mean(state.answer, estimate, trend.stalled)
        mse = recent_mean(run.history.mse[t], mse, trend.stalled * is_turning)
        change = jnp.mean((answer - state.answer) ** 2)
        if call.cold_tol is not None:
            call = call.started(restart.is_near(setup, call, answer, mse))
        tol, may_stop = jnp.where(is_held_back, 0, call.tol), (call.tol > 0) & (t > 0)
        may_stop &= ~state.is_surfacing & ~audit.overturns(state.audit)
        judged = estimate, mean(divergence)
        status, is_sound = judge(message, judged, trend, change, mse, tol, may_stop, caution)
        is_coarse = self.keeps_smooth & (mse > _FINE * jnp.var(answer))
        is_stuck = trend.is_stuck(status, is_coarse, may_stop, caution)
        status = jnp.where(model_holds & ~is_stuck, status, Status.DIVERGED.value)

        feedback = Feedback(t + 1, x_ba, estimate, divergence, forecast.v_ba)
        record = History(mean(v_ab), message.v_ba, jnp.int32(message.steps), mse, None)
        errors = None if errors is None else setup.confine(errors)
        report = Report(answer, message.noise_var, record, status, is_sound & model_holds, errors)
        confirmed = choose(model_holds, run.sound, state.confirmed)
        found = feedback, forecast, trend, answer, calibrated, confirmed
        return State(state.linear, *found, state.is_surfacing, state.is_misled, audit), report


def start(setup: Setup, survey: Survey, call: Call, method: Auto, run: Run) -> tuple[Vamp, Loop]:
    division = Division.of(setup.problem, call.denoiser)
    origin, zero, key = run.sound.x, run.sound.mse, call.subkey("method")
    linear = division.each(lambda part: method.init(part, key, run.capacity))
    zeros = division.repeat(zero)
    guess, is_warm = driver.first_guess(setup, call, division.join(linear.last.x_ab))
    last = linear.last._replace(x_ab=division.cut(guess))
    if call.x0 is not None and setup.problem.learn_noise:
        left = setup.problem.misfit(guess) / setup.problem.rate
        last = last._replace(noise_var=last.noise_var + is_warm * _NOISE_SHARE * left)
    state = State(
        linear._replace(last=last),
        Feedback(run.iteration, origin, origin, zeros, zeros),
        Forecast(zeros, zeros),
        Trend.start(zero),
        origin,
        jnp.asarray(True),
        run.sound,
        is_warm,
        jnp.asarray(False),
        Audit.start(zero),
    )
    probe = Prior(call.denoiser, setup).probe(call.subkey("divergence"))
    keeps_smooth = survey.keeps_smooth & (not is_separable(call.denoiser))
    stage = Vamp(setup, call.started(is_warm), probe, is_warm, keeps_smooth, method)
    return stage, Loop.of(state, run)


def conclude(state: State, run: Run) -> Run:
    # A bad estimate only shows in the check that follows it.
    is_doubted = ~state.linear.model_holds.all() & (state.confirmed.number > 0)
    return run._replace(sound=choose(is_doubted, state.confirmed, run.sound))
