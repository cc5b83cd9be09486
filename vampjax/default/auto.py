"""Block A of the default solve's first stage."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import check_count
from vampjax.default.offsets import Offsets
from vampjax.default.shifted import solve_shifted
from vampjax.default.variances import (
    estimate_variances,
    first_guesses,
    measure_v_ab,
    measure_v_ba,
    most_noise,
    predict_v_ab,
)
from vampjax.error_bar import Measurement
from vampjax.linear.base import Feedback, Message
from vampjax.operators.flat import choose
from vampjax.problem.base import Problem
from vampjax.problem.filters import (
    CHEAP_INDEX,
    FilterProbe,
    FilterTraces,
    extend_probe,
    filter_traces,
    start_probe,
)

_FIRST_BUDGET = 16
_FIRST_NOISE_GUESS = 1e-4
_TRACE_ACCURACY = 0.005
_SOLVE_ACCURACY = 0.03
_NEAR_BEST = 1.005
_MAX_GROWTH = 4.0


class _Pass(NamedTuple):
    """One pass through Block A."""

    x_ab: Array
    v_ba: Array
    v_ab: Array
    noise_var: Array
    surprise: Array  # the logarithm of v_AB over what the other two predict


class _Plan(NamedTuple):
    """The system to solve in this iteration."""

    probe: FilterProbe
    traces: FilterTraces
    rung: Array
    accuracy: Array
    is_limited: Array  # a larger budget would give a better ρ


class AutoState(NamedTuple):
    probe: FilterProbe
    offsets: Offsets
    budget: Array  # of Lanczos steps, which limits how small ρ can be
    rung: Array  # the index of ρ in the probe's grid
    solution: Array
    last: _Pass
    lowest_v_ab: Array
    model_holds: Array
    is_held_back: Array  # by a budget that can still grow
    measured: Measurement  # of the last v_BA
    most_noise: Array  # the highest v_w that the last residual allows


def _plan(problem: Problem, state: AutoState, v_ba: Array, v_w: Array) -> _Plan:
    """Choose ρ, extending the Lanczos run as far as that needs and the budget allows."""
    size, shifts = problem.A.live_columns, state.probe.shifts
    ideal = jnp.minimum(jnp.sum(shifts < v_w / v_ba), len(shifts) - 1)

    def is_short(probe: FilterProbe) -> Array:
        uncertainty = filter_traces(probe, size).uncertainty[ideal]
        return (probe.steps < state.budget) & ~(uncertainty <= _TRACE_ACCURACY)

    probe = lax.while_loop(is_short, lambda probe: extend_probe(problem.A, probe), state.probe)
    grid = filter_traces(probe, size)
    least = jnp.argmax(grid.is_resolved)

    # Take the largest, so cheapest, ρ that is as good as any, and stay put where possible.
    costs = predict_v_ab(grid, shifts, v_ba, v_w)
    costs = jnp.where(jnp.arange(len(shifts)) >= jnp.maximum(ideal, least), costs, jnp.inf)
    is_good = costs <= _NEAR_BEST * jnp.min(costs)
    index = len(shifts) - 1 - jnp.argmax(is_good[::-1])
    # On a flat spectrum every ρ is as good, and one far above the eigenvalues saves nothing.
    index = jnp.minimum(index, jnp.maximum(jnp.argmax(is_good), CHEAP_INDEX))
    index = jnp.where(is_good[state.rung] & (index - state.rung <= 2), state.rung, index)

    # The solve's error counts against v_AB, which is tiny when nearly all of x is measured.
    accuracy = _SOLVE_ACCURACY * jnp.clip(costs[index] * grid.passed[index] / size / v_ba, 1e-6, 1)
    traces = jax.tree.map(lambda values: values[index], grid)
    # And v_BA is read from what the noise leaves of |Aᵀu|², whose error is of the first order.
    signal = v_ba * traces.passed_squared
    accuracy *= jnp.clip(2 * signal / (signal + v_w / shifts[index] * traces.mixed), 0.03, 1) ** 2
    is_limited = (least > ideal) & (index <= least + 2)
    return _Plan(probe, traces, index.astype(jnp.int32), accuracy, is_limited)


def _model_holds(
    problem: Problem, state: AutoState, x_ba: Array, now: _Pass, traces: FilterTraces
) -> Array:
    """Under the Gaussian model the errors of the last x_AB and this x_BA are orthogonal."""
    last = state.last
    jump = (x_ba - last.x_ab) * (problem.A.columns / problem.A.live_columns) ** 0.5
    slack = 100 * problem.rounding_var * problem.inner(x_ba, x_ba) / min(problem.rate, 1)
    # Where one pass removes all the error, v_AB is only the rounding of the v_BA it came from.
    slack += 10 * jnp.finfo(slack.dtype).eps * last.v_ba
    mismatch = jnp.log((problem.inner(jump, jump) + slack) / (last.v_ab + now.v_ba + slack))
    allowed = 0.1 + 4 * jnp.sqrt(traces.passed_squared / problem.count) / traces.passed
    # While a learned v_w still moves, the variances were off by about as much.
    allowed += 2 * jnp.abs(jnp.log(last.noise_var / now.noise_var))
    # Or by as much as they missed the energy of z, which a flat spectrum cannot share out.
    allowed += jnp.abs(last.surprise) if problem.learn_noise else 0
    is_bounded = problem.pooled(now.v_ab) < problem.pooled(_MAX_GROWTH * state.lowest_v_ab + slack)
    return (jnp.abs(problem.pooled(mismatch)) < problem.pooled(allowed)) & is_bounded


@dataclasses.dataclass(frozen=True)
class Auto:
    """VAMP with nothing to tune, from products with A and Aᵀ alone.

    It solves (Φ + ρI)u = z to convergence, so the correction is a trace of f = λ/(λ + ρ) whatever
    path CG took, and warm starts need no memory. ρ is v_w/v_BA where the step budget resolves
    that, and larger where not; the budget doubles while it holds progress back, up to `max_steps`
    per iteration. Where the errors turn out not to be Gaussian, a self-tuning ADMM takes over.
    """

    max_steps: int = 2**15

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    @property
    def _most_budget(self) -> int:
        # A solve takes up to twice the Lanczos steps that resolve its ρ.
        return self.max_steps // 2 + 1

    def init(self, problem: Problem, key: Array, max_iters: int) -> AutoState:
        offsets, infinity = Offsets.of(problem), jnp.full_like(problem.noise_var, jnp.inf)
        return AutoState(
            probe=start_probe(problem.A, problem.own_key(key), problem.live_rows),
            offsets=offsets,
            budget=jnp.asarray(min(_FIRST_BUDGET, self._most_budget), jnp.int32),
            rung=jnp.zeros((), jnp.int32),
            solution=jnp.zeros_like(problem.y),
            last=_Pass(offsets.start(problem), infinity, infinity, problem.noise_var, infinity),
            lowest_v_ab=infinity,
            model_holds=jnp.asarray(True),
            is_held_back=jnp.asarray(False),
            measured=Measurement(infinity, infinity, jnp.asarray(False)),
            most_noise=infinity,
        )

    def step(
        self, problem: Problem, state: AutoState, feedback: Feedback
    ) -> tuple[AutoState, Message]:
        A, last, is_first = problem.A, state.last, feedback.iteration == 0
        x_ba = jnp.where(is_first, last.x_ab, feedback.x_ba)
        z = (problem.y - A(x_ba)) * problem.live_rows
        energy, v_w = problem.inner(z, z), last.noise_var
        if problem.learn_noise:
            v_w = jnp.where(is_first, v_w + _FIRST_NOISE_GUESS * jnp.mean(z**2), v_w)
        forecast = jnp.where(is_first, energy, feedback.v_ba) + problem.least_variance

        # A poor forecast must not blind the solve to an error that is plain to see in z.
        plain = jnp.minimum(energy - problem.rate * v_w, last.v_ba) / 10
        plan = _plan(problem, state, jnp.maximum(forecast, plain), v_w)
        shift, traces = plan.probe.shifts[plan.rung], plan.traces
        max_steps = jnp.minimum(4 * state.budget, self.max_steps)
        solution, steps = solve_shifted(problem, shift, z, state.solution, plan.accuracy, max_steps)
        update = A.adjoint(solution)

        energies = jnp.sum(update**2), shift * jnp.sum(solution**2)
        priors = choose(
            is_first, first_guesses(problem, traces, shift, energies, v_w), (forecast, v_w)
        )
        v_ba, noise_var = estimate_variances(problem, traces, shift, energies, *priors, is_first)
        x_ab = x_ba + state.offsets.unbias(problem, update, traces.passed / A.live_columns, shift)
        v_ab = measure_v_ab(problem, traces, shift, energies[0], v_ba, noise_var)
        surprise = jnp.log(v_ab / predict_v_ab(traces, shift, v_ba, noise_var))
        now = _Pass(x_ab, v_ba, v_ab, noise_var, surprise)

        is_slow = plan.is_limited & (is_first | (v_ba > 0.5 * last.v_ba))
        state = AutoState(
            probe=plan.probe,
            offsets=state.offsets,
            budget=jnp.minimum(jnp.where(is_slow, 2, 1) * state.budget, self._most_budget),
            rung=plan.rung,
            solution=solution,
            last=now,
            lowest_v_ab=jnp.minimum(state.lowest_v_ab, jnp.maximum(v_ab, last.v_ab)),
            model_holds=is_first | _model_holds(problem, state, x_ba, now, traces),
            is_held_back=plan.is_limited & (state.budget < self._most_budget),
            measured=measure_v_ba(problem, traces, shift, energies[0], v_ba, noise_var),
            most_noise=most_noise(problem, traces, shift, energies[1]),
        )
        return state, Message(x_ab, v_ab, v_ba, noise_var, steps)
