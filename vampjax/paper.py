"""The paper's iteration: a named method as Block A, and the denoiser as Block B."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax import driver, verdict
from vampjax.denoisers.divergence import extrinsic
from vampjax.driver import Call, Report, Run
from vampjax.error_bar import Forecast, squared_error
from vampjax.linear.base import Feedback, Method
from vampjax.prior import Prior
from vampjax.problem.setup import Inputs
from vampjax.solution import History, Solution
from vampjax.stopping import Trend, judge, rounding


class _State(NamedTuple):
    method: Any
    feedback: Feedback
    forecast: Forecast
    trend: Trend
    lowest_misfit: Array


@jax.jit(static_argnums=(2, 3))
def solve(inputs: Inputs, call: Call, method: Method, max_iters: int) -> Solution:
    setup = inputs.setup()
    problem, prior = setup.problem, Prior(call.denoiser, setup)
    probe = prior.probe(call.subkey("divergence"))

    def step(state: _State, run: Run) -> tuple[_State, Report]:
        t = run.iteration
        settings, message = method.step(problem, state.method, state.feedback)
        estimate, divergence = denoised = prior.with_divergence(message.x_ab, message.v_ab, probe)
        x_ba, gamma = extrinsic(message.x_ab, estimate, divergence)
        forecast = state.forecast.next(message.v_ab, gamma, message.v_ba, t == 0)
        mse = squared_error(message.v_ab, forecast.v_ba, gamma)

        # A correction that has lost its precision can ruin x while v_AB still looks small.
        misfit, trend = problem.misfit(estimate), state.trend.next(message.v_ab, estimate, call.tol)
        growth = misfit / (state.lowest_misfit + run.sound.mse + 100 * rounding(estimate))
        trend = trend._replace(growth=jnp.maximum(trend.growth, growth))
        change = jnp.mean((estimate - state.feedback.estimate) ** 2)
        outcome = judge(message, denoised, trend, change, mse, call.tol, (call.tol > 0) & (t > 0))

        feedback = Feedback(t + 1, x_ba, estimate, divergence, forecast.v_ba)
        record = History(message.v_ab, message.v_ba, jnp.int32(message.steps), mse, None)
        state = _State(
            settings, feedback, forecast, trend, jnp.minimum(state.lowest_misfit, misfit)
        )
        return state, Report(estimate, message.noise_var, record, *outcome)

    run = driver.start(setup, call, max_iters)
    origin, zero = run.sound.x, run.sound.mse
    state = _State(
        method.init(problem, call.subkey("method"), max_iters),
        Feedback(run.iteration, origin, origin, zero, zero),
        Forecast(zero, zero),
        Trend.start(zero),
        zero + jnp.inf,
    )
    run = verdict.close(problem, driver.drive(step, state, run, setup, call)[1])
    nothing = jnp.zeros_like(inputs.live_rows)
    return verdict.solution(inputs, setup, run, jnp.asarray(True), nothing).replace(is_named=True)
