"""The first stage: VAMP, for as long as its Gaussian model holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax import driver
from vampjax.default.auto import Auto, AutoState
from vampjax.denoisers.divergence import extrinsic
from vampjax.driver import Call, Iterate, Report, Run
from vampjax.error_bar import Forecast, checked_error, squared_error
from vampjax.linear.base import Feedback
from vampjax.operators.flat import choose
from vampjax.prior import Prior
from vampjax.problem.setup import Setup
from vampjax.solution import History, Status
from vampjax.stopping import Trend, judge, recent_mean, rounding

# With fewer measurements, chance puts plateaus in VAMP's way, which it crosses if given time.
_STEADY_ROWS = 1024


class State(NamedTuple):
    linear: AutoState
    feedback: Feedback
    forecast: Forecast
    trend: Trend
    answer: Array  # the last estimate or, where v_AB no longer falls, a mean of the last ones
    calibrated: Array
    confirmed: Iterate  # the last one after which the model still held


def run_vamp(setup: Setup, call: Call, method: Auto, run: Run) -> tuple[State, Run]:
    """Ends as `DIVERGED` at the first iteration that breaks the model."""
    problem, prior = setup.problem, Prior(call.denoiser, setup)
    probe = prior.probe(call.subkey("divergence"))
    caution = max(_STEADY_ROWS / problem.A.rows, 1)

    def step(state: State, run: Run) -> tuple[State, Report]:
        t = run.iteration
        linear, message = method.step(problem, state.linear, state.feedback)
        v_ab = message.v_ab
        estimate, divergence = denoised = prior.with_divergence(message.x_ab, v_ab, probe)
        x_ba, gamma = extrinsic(message.x_ab, estimate, divergence)
        forecast = state.forecast.next(v_ab, gamma, message.v_ba, t == 0)
        snr = jnp.sum(problem.y**2) / jnp.sum(problem.live_rows) / message.noise_var - 1
        models = forecast.model, state.forecast.model
        mse, calibrated = checked_error(v_ab, gamma, *models, linear.measured, snr)
        # The first forecast has not been measured yet.
        mse = jnp.where(t == 0, squared_error(v_ab, forecast.v_ba, gamma), mse)
        calibrated &= t > 0

        trend = state.trend.next(v_ab, estimate, call.tol)
        trend = trend._replace(stalled=jnp.where(linear.is_held_back, 0, trend.stalled))
        answer = recent_mean(state.answer, estimate, trend.stalled)
        change = jnp.mean((answer - state.answer) ** 2)
        tol, may_stop = jnp.where(linear.is_held_back, 0, call.tol), (call.tol > 0) & (t > 0)
        status, is_sound = judge(message, denoised, trend, change, mse, tol, may_stop, caution)
        status = jnp.where(linear.model_holds, status, Status.DIVERGED.value)

        feedback = Feedback(t + 1, x_ba, estimate, divergence, forecast.v_ba)
        record = History(v_ab, message.v_ba, jnp.int32(message.steps), mse, None)
        report = Report(answer, message.noise_var, record, status, is_sound & linear.model_holds)
        confirmed = choose(linear.model_holds, run.sound, state.confirmed)
        return State(linear, feedback, forecast, trend, answer, calibrated, confirmed), report

    origin, zero = run.sound.x, run.sound.mse
    state = State(
        method.init(problem, call.subkey("method"), run.max_iters),
        Feedback(run.iteration, origin, origin, zero, zero),
        Forecast(zero, zero),
        Trend.start(zero),
        origin,
        jnp.asarray(True),
        run.sound,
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
