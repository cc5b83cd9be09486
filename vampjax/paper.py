"""The paper's iteration: a named method as Block A, and the denoiser as Block B."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax import driver, verdict
from vampjax.denoisers.divergence import extrinsic
from vampjax.driver import Call, Loop, Report, Run
from vampjax.error_bar import Forecast, squared_error
from vampjax.linear.base import Feedback, Method
from vampjax.prior import Prior
from vampjax.problem.setup import Inputs, Setup
from vampjax.programs import program
from vampjax.solution import History, Solution
from vampjax.stopping import Trend, judge, least_error


class _State(NamedTuple):
    method: Any
    feedback: Feedback
    forecast: Forecast
    trend: Trend
    lowest_misfit: Array


class _Paper(struct.PyTreeNode):
    setup: Setup
    call: Call
    probe: Array
    method: Method = struct.field(pytree_node=False)

    def step(self, state: _State, run: Run) -> tuple[_State, Report]:
        problem, call, t = self.setup.problem, self.call, run.iteration
        settings, message = self.method.step(problem, state.method, state.feedback)
        prior, noisy = Prior(call.denoiser, self.setup), message.x_ab
        estimate, divergence = denoised = prior.with_divergence(noisy, message.v_ab, self.probe)
        x_ba, gamma = extrinsic(message.x_ab, estimate, divergence)
        forecast = state.forecast.next(message.v_ab, gamma, message.v_ba, t == 0)
        mse = squared_error(message.v_ab, forecast.v_ba, gamma)

        # A correction that has lost its precision can ruin x while v_AB still looks small.
        misfit, trend = problem.misfit(estimate), state.trend.next(message.v_ab, estimate, call.tol)
        growth = misfit / (state.lowest_misfit + run.sound.mse + least_error(estimate))
        trend = trend._replace(growth=jnp.maximum(trend.growth, growth))
        change = jnp.mean((estimate - state.feedback.estimate) ** 2)
        outcome = judge(message, denoised, trend, change, mse, call.tol, (call.tol > 0) & (t > 0))

        feedback = Feedback(t + 1, x_ba, estimate, divergence, forecast.v_ba)
        record = History(message.v_ab, message.v_ba, jnp.int32(message.steps), mse, None)
        state = _State(
            settings, feedback, forecast, trend, jnp.minimum(state.lowest_misfit, misfit)
        )
        return state, Report(estimate, message.noise_var, record, *outcome)


@program(static=(2, 3, 4))
def _start(
    inputs: Inputs, call: Call, method: Method, max_iters: int, capacity: int
) -> tuple[_Paper, Loop]:
    setup = inputs.setup()
    run = driver.start(setup, call, capacity)
    origin, zero = run.sound.x, run.sound.mse
    state = _State(
        method.init(setup.problem, call.subkey("method"), max_iters),
        Feedback(run.iteration, origin, origin, zero, zero),
        Forecast(zero, zero),
        Trend.start(zero),
        zero + jnp.inf,
    )
    probe = Prior(call.denoiser, setup).probe(call.subkey("divergence"))
    return _Paper(setup, call, probe, method), Loop.of(state, run)


@program(is_optimised=False)
def _finish(inputs: Inputs, stage: _Paper, loop: Loop) -> Solution:
    setup = stage.setup
    run, nothing = verdict.close(setup.problem, loop.run), jnp.zeros_like(inputs.live_rows)
    return verdict.solution(inputs, setup, run, jnp.asarray(True), nothing).replace(is_named=True)


def solve(inputs: Inputs, call: Call, method: Method, max_iters: int) -> Solution:
    settings = call, method, max_iters, driver.capacity(max_iters)
    return driver.run_stage(_start, _finish, (inputs,), settings)
