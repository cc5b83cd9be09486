"""The first stage's iteration as a smooth map, with its variances and its Onsager terms.

The choices that it makes in whole steps stay as they were: ρ's rung, and the rows set aside.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.ending import VampEnd
from vampjax.default.offsets import Offsets
from vampjax.default.variances import estimate_variances, measure_v_ab
from vampjax.denoisers.divergence import extrinsic, inside_unit
from vampjax.denoisers.fitted import valued
from vampjax.driver import Call
from vampjax.error_bar import Forecast
from vampjax.gradients.implicit import Point, fixed_point, inverse
from vampjax.operators.flat import flatten
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.division import Division
from vampjax.problem.filters import FilterTraces, start_probe

# In standard deviations of the noise. A threshold's divergence is a count, whose slope is 0
# although it moves. A difference over this width has the slope of its trend.
_WIDTH = 0.2
# The share of the forecast's correction that is let go per step. On a flat spectrum with a learned
# noise any correction is a fixed point, and the equations would be singular.
_LEAK = 0.01


class _Settings(NamedTuple):
    traces: FilterTraces
    offsets: Offsets
    shift: Array


def _traces(problem: Problem, shift: Array, key: Array) -> FilterTraces:
    """From the solve's own probes, whose chance errors move with A too."""
    A, probe = problem.A, start_probe(lax.stop_gradient(problem.A), key, problem.live_rows)

    def energy(vector: Array) -> Array:
        return jnp.sum(vector**2)

    def sums(vectors: tuple[Array, Array]) -> Array:
        """Of f, f², f(1 − f), 1 − f and (1 − f)², on one vector."""
        left, right = vectors
        u = inverse(problem, shift, jnp.where(probe.is_tall, A(right), left))
        back = A.adjoint(u)
        vector, passed = (
            jnp.concatenate([wide * ~probe.is_tall, tall * probe.is_tall])
            for wide, tall in ((left, right), (A(back), back))
        )
        mixed = shift * jnp.where(probe.is_tall, energy(u), energy(back))
        stopped = vector - passed
        return jnp.stack(
            [
                jnp.sum(vector * passed),
                energy(passed),
                mixed,
                jnp.sum(vector * stopped),
                energy(stopped),
            ]
        )

    vectors = probe.lanczos.left, probe.lanczos.right
    passed, squared, mixed, stopped, stopped_squared = probe.size * lax.map(sums, vectors).sum(0)
    stopped, stopped_squared = (
        v + (A.live_columns - probe.size) for v in (stopped, stopped_squared)
    )
    # From the smaller of f and 1 − f, where nothing cancels.
    spread = jnp.where(
        passed < stopped,
        squared - passed**2 / A.live_columns,
        stopped_squared - stopped**2 / A.live_columns,
    )
    return FilterTraces(passed, squared, mixed, stopped, jnp.maximum(spread, 0), 0 * shift)


def _linear_step(
    problem: Problem, settings: _Settings, x_ba: Array, forecast: Array, v_w: Array
) -> tuple[Array, Array, Array, Array]:
    """x_AB, v_AB, v_BA and v_w."""
    traces, offsets, shift = settings
    u = inverse(problem, shift, (problem.y - problem.A(x_ba)) * problem.live_rows)
    update = problem.A.adjoint(u)
    energies = jnp.sum(update**2), shift * jnp.sum(u**2)
    expected = forecast + problem.least_variance
    v_w = v_w if problem.learn_noise else problem.noise_var
    v_ba, v_w = estimate_variances(problem, traces, shift, energies, expected, v_w)
    x_ab = x_ba + offsets.unbias(problem, update, traces.passed / problem.A.live_columns, shift)
    return x_ab, measure_v_ab(problem, traces, shift, energies[0], v_ba, v_w), v_ba, v_w


def answer(prior: Prior, call: Call, end: VampEnd) -> tuple[Array, Array]:
    """x as a differentiable function of `prior` and its problem, and how unsettled it is."""
    setup, key = prior.setup, call.subkey("method")
    prior = prior.replace(setup=setup.replace(support=None))
    probe = flatten(lax.stop_gradient(prior).probe(call.subkey("divergence")))
    gamma = inside_unit(end.divergence)
    correction = jnp.log(end.v_ba * (1 - gamma) / (end.v_ab * gamma))

    def step(prior: Prior, settings: _Settings, point: Point) -> Point:
        division = Division.of(prior.setup.problem, prior.denoiser)
        v_ab, factor, v_w = jnp.exp(point.scalars)
        variance, sides = division.spread(v_ab), jnp.array([0, 1, -1], v_ab.dtype)
        move = _WIDTH * jnp.sqrt(variance) * probe
        estimate, above, below = lax.map(lambda s: prior(point.noisy + s * move, variance), sides)
        divergence = valued(end.divergence, division.means((above - below) / (2 * move)))
        x_ba = extrinsic(point.noisy, estimate, division.spread(divergence))[0]
        gamma = inside_unit(divergence)
        forecast = Forecast(jnp.ones_like(v_ab), v_ab).next(v_ab, gamma, factor, jnp.asarray(False))

        arguments = settings, division.cut(x_ba), forecast.v_ba, v_w
        x_ab, v_ab, v_ba, v_w = division.each(_linear_step, *arguments)
        logs = jnp.log(jnp.stack([v_ab, v_ba / forecast.model, v_w]))
        return Point(division.join(x_ab), logs.at[1].add(_LEAK * (correction - logs[1])))

    def settings_of(problem: Problem, shift: Array) -> _Settings:
        return _Settings(_traces(problem, shift, problem.own_key(key)), Offsets.of(problem), shift)

    division = Division.of(setup.problem, prior.denoiser)
    settings = division.each(settings_of, end.shift)
    point = Point(end.noisy, jnp.stack([jnp.log(end.v_ab), correction, jnp.log(end.noise_var)]))
    point, unrest = fixed_point(step, prior, settings, point, division.spread(end.v_ab))
    return setup.signal(prior(point.noisy, division.spread(jnp.exp(point.scalars[0])))), unrest
