"""The first stage: VAMP, for as long as its Gaussian model holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax import driver
from vampjax.default.auto import Auto, AutoState
from vampjax.denoisers.divergence import extrinsic
from vampjax.driver import Call, Iterate, Report, Run
from vampjax.error_bar import Forecast, checked_error, squared_error
from vampjax.linear.base import Feedback, Message
from vampjax.operators.flat import choose
from vampjax.prior import Prior
from vampjax.problem.setup import Setup
from vampjax.solution import History, Status
from vampjax.stopping import Trend, judge, recent_mean, rounding

# With fewer measurements, chance puts plateaus in VAMP's way, which it crosses if given time.
_STEADY_ROWS = 1024
# A rise of v_AB that matters to the error bar, and a forecast that no denoiser's flaws explain.
_RISE, _HIDDEN = 1.03, 4.0


class State(NamedTuple):
    linear: AutoState
    feedback: Feedback
    forecast: Forecast
    trend: Trend
    answer: Array  # the last estimate or, where v_AB no longer falls, a mean of the last ones
    calibrated: Array
    confirmed: Iterate  # the last one after which the model still held
    is_surfacing: Array  # the error of x0 is still coming into A's view


def _surface(state: State, message: Message, is_first: Array) -> tuple[State, Array]:
    """Bring the error of x0 into view, and return the variance to tell the denoiser.

    x0 was fitted to the same rows, so most of its error lies where they miss it. v_AB then starts
    too low, and its rise is no divergence. What stays hidden shows in the denoiser's forecast.
    """
    hidden = state.forecast.model / message.v_ba
    is_hidden = state.is_surfacing & (hidden > _HIDDEN)
    is_surfacing = state.is_surfacing & (is_first | (message.v_ab > _RISE * state.trend.last))
    is_surfacing |= is_hidden
    infinity = message.v_ab + jnp.inf
    forgotten = state._replace(
        linear=state.linear._replace(lowest_v_ab=infinity),
        trend=state.trend._replace(lowest=infinity),
    )
    state = choose(is_surfacing, forgotten, state)._replace(is_surfacing=is_surfacing)
    return state, message.v_ab * jnp.where(is_hidden, hidden, 1)


def run_vamp(setup: Setup, call: Call, method: Auto, run: Run) -> tuple[State, Run]:
    """Ends as `DIVERGED` at the first iteration that breaks the model."""
    problem, prior = setup.problem, Prior(call.denoiser, setup)
    probe = prior.probe(call.subkey("divergence"))
    caution = max(_STEADY_ROWS / problem.A.rows, 1)

    def step(state: State, run: Run) -> tuple[State, Report]:
        t = run.iteration
        linear, message = method.step(problem, state.linear, state.feedback)
        state, v_ab = state._replace(linear=linear), message.v_ab
        if call.x0 is not None:
            state, v_ab = _surface(state, message, t == 0)
        estimate, divergence = denoised = prior.with_divergence(message.x_ab, v_ab, probe)
        x_ba, gamma = extrinsic(message.x_ab, estimate, divergence)
        forecast = state.forecast.next(v_ab, gamma, message.v_ba, t == 0)
        snr = jnp.sum(problem.y**2) / jnp.sum(problem.live_rows) / message.noise_var - 1
        models = forecast.model, state.forecast.model
        mse, calibrated = checked_error(v_ab, gamma, *models, linear.measured, snr)
        # The first forecast has not been measured yet.
        mse = jnp.where(t == 0, squared_error(v_ab, forecast.v_ba, gamma), mse)
        calibrated &= (t > 0) & ~state.is_surfacing

        trend = state.trend.next(message.v_ab, estimate, call.tol)
        trend = trend._replace(stalled=jnp.where(linear.is_held_back, 0, trend.stalled))
        answer = recent_mean(state.answer, estimate, trend.stalled)
        change = jnp.mean((answer - state.answer) ** 2)
        tol, may_stop = jnp.where(linear.is_held_back, 0, call.tol), (call.tol > 0) & (t > 0)
        may_stop &= ~state.is_surfacing
        status, is_sound = judge(message, denoised, trend, change, mse, tol, may_stop, caution)
        status = jnp.where(linear.model_holds, status, Status.DIVERGED.value)

        feedback = Feedback(t + 1, x_ba, estimate, divergence, forecast.v_ba)
        record = History(v_ab, message.v_ba, jnp.int32(message.steps), mse, None)
        report = Report(answer, message.noise_var, record, status, is_sound & linear.model_holds)
        confirmed = choose(linear.model_holds, run.sound, state.confirmed)
        found = feedback, forecast, trend, answer, calibrated, confirmed
        return State(state.linear, *found, state.is_surfacing), report

    origin, zero = run.sound.x, run.sound.mse
    linear = method.init(problem, call.subkey("method"), run.max_iters)
    start, is_warm = driver.first_guess(setup, call, linear.last.x_ab)
    state = State(
        linear._replace(last=linear.last._replace(x_ab=start)),
        Feedback(run.iteration, origin, origin, zero, zero),
        Forecast(zero, zero),
        Trend.start(zero),
        origin,
        jnp.asarray(True),
        run.sound,
        is_warm,
    )
    state, run = driver.drive(step, state, run, setup, call)
    # A bad estimate only shows in the check that follows it.
    is_doubted = ~state.linear.model_holds & (state.confirmed.number > 0)
    sound = choose(is_doubted, state.confirmed, run.sound)
    run = run._replace(sound=sound)
    # Rounding errors are not Gaussian, so the model may fail once nothing else is left.
    is_exact = (run.status == Status.DIVERGED.value) & (sound.mse < rounding(sound.x))
    converged = run._replace(status=jnp.int32(Status.CONVERGED), iteration=sound.number)
    return state, choose(is_exact, converged, run)
