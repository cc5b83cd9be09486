"""The default method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import check_count
from vampjax.linear import fallback
from vampjax.linear.base import Feedback, Message, Problem
from vampjax.linear.offsets import Offsets
from vampjax.linear.shifted import solve_shifted
from vampjax.linear.variances import (
    estimate_variances,
    first_guesses,
    measure_v_ab,
    predict_v_ab,
    v_ba_error,
)
from vampjax.operators.filters import (
    CHEAP_INDEX,
    FilterProbe,
    FilterTraces,
    extend_probe,
    filter_traces,
    start_probe,
)
from vampjax.operators.flat import choose

_FIRST_BUDGET = 16
_FIRST_NOISE_GUESS = 1e-4
_TRACE_ACCURACY = 0.005
_SOLVE_ACCURACY = 0.03
_NEAR_BEST = 1.005
_MAX_GROWTH = 4.0
# With fewer measurements, chance puts plateaus in VAMP's way, which it crosses if given time.
_STEADY_ROWS = 1024


class _Pass(NamedTuple):
    """One pass through Block A."""

    x_ba: Array
    x_ab: Array
    v_ba: Array
    v_ab: Array
    noise_var: Array


class _Plan(NamedTuple):
    """The system to solve in this iteration."""

    probe: FilterProbe
    grid: FilterTraces
    rung: Array
    shift: Array
    accuracy: Array
    is_limited: Array  # a larger budget would give a better ρ


class AutoState(NamedTuple):
    probe: FilterProbe
    offsets: Offsets
    budget: Array  # of Lanczos steps, which limits how small ρ can be
    rung: Array  # the index of ρ in the probe's grid
    solution: Array
    last: _Pass
    anchor: _Pass  # the best fit so far, from which the fallback would start
    lowest_v_ab: Array
    highest_level: Array
    is_gaussian: Array
    pointwise: Array


def _plan(
    problem: Problem, state: AutoState, v_ba: Array, v_w: Array, is_vamp: Array, penalty: Array
) -> _Plan:
    """Choose ρ, extending the Lanczos run as far as that needs and the budget allows."""
    size, shifts = problem.A.columns, state.probe.shifts
    wanted = jnp.where(is_vamp, v_w / v_ba, penalty)
    ideal = jnp.minimum(jnp.sum(shifts < wanted), len(shifts) - 1)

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
    return _Plan(
        probe,
        grid,
        index.astype(jnp.int32),
        jnp.where(is_vamp, shifts[index], jnp.clip(wanted, shifts[least], shifts[-1])),
        jnp.where(is_vamp, accuracy, fallback.SOLVE_ACCURACY),
        (least > ideal) & (~is_vamp | (index <= least + 2)),
    )


def _model_holds(problem: Problem, state: AutoState, now: _Pass, traces: FilterTraces) -> Array:
    """Under the Gaussian model the errors of the last x_AB and this x_BA are orthogonal."""
    last = state.last
    jump = now.x_ba - last.x_ab
    slack = 100 * problem.rounding_var * problem.inner(now.x_ba, now.x_ba) / min(problem.rate, 1)
    # Where one pass removes all the error, v_AB is only the rounding of the v_BA it came from.
    slack += 10 * jnp.finfo(slack.dtype).eps * last.v_ba
    mismatch = jnp.log((problem.inner(jump, jump) + slack) / (last.v_ab + now.v_ba + slack))
    allowed = 0.1 + 4 * jnp.sqrt(traces.passed_squared) / traces.passed
    # While a learned v_w still moves, the variances were off by about as much.
    allowed += 2 * jnp.abs(jnp.log(last.noise_var / now.noise_var))
    is_bounded = now.v_ab < _MAX_GROWTH * state.lowest_v_ab + slack
    return (jnp.abs(mismatch) < allowed) & is_bounded


@dataclasses.dataclass(frozen=True)
class Auto:
    """VAMP with nothing to tune, from products with A and Aᵀ alone.

    It solves (Φ + ρI)u = z to convergence, so the correction is a trace of f = λ/(λ + ρ) whatever
    path CG took, and warm starts need no memory. ρ is v_w/v_BA where the step budget resolves
    that, and larger where not; the budget doubles while it holds progress back, up to `max_steps`
    per iteration. If the errors turn out not to be Gaussian, it carries on as self-tuning ADMM.
    """

    max_steps: int = 2**15

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    def _most_budget(self, is_gaussian: Array | bool) -> Array:
        # A solve takes up to twice the Lanczos steps that resolve its ρ.
        most = self.max_steps // 2 + 1
        return jnp.where(is_gaussian, most, min(fallback.MAX_BUDGET, most)).astype(jnp.int32)

    def init(self, problem: Problem, key: Array, max_iters: int) -> AutoState:
        offsets, infinity = Offsets.of(problem), jnp.full_like(problem.noise_var, jnp.inf)
        start, spread = offsets.start(problem), fallback.Spread.of(problem, key)
        unmeasured = _Pass(start, start, infinity, infinity, problem.noise_var)
        return AutoState(
            probe=start_probe(problem.A, key, problem.live_rows),
            offsets=offsets,
            budget=jnp.minimum(_FIRST_BUDGET, self._most_budget(True)),
            rung=jnp.zeros((), jnp.int32),
            solution=jnp.zeros_like(problem.y),
            last=unmeasured,
            anchor=unmeasured,
            lowest_v_ab=infinity,
            highest_level=infinity,
            is_gaussian=spread.is_even,
            pointwise=spread.pointwise,
        )

    def step(
        self, problem: Problem, state: AutoState, feedback: Feedback
    ) -> tuple[AutoState, Message]:
        A, last, shifts = problem.A, state.last, state.probe.shifts
        is_first = feedback.iteration == 0
        is_vamp = state.is_gaussian | is_first
        admm_x_ba = fallback.next_x_ba(last.x_ba, last.x_ab, feedback.estimate, state.pointwise)
        x_ba = jnp.where(is_first, last.x_ba, jnp.where(is_vamp, feedback.x_ba, admm_x_ba))
        z = (problem.y - A(x_ba)) * problem.live_rows
        energy, v_w = problem.inner(z, z), last.noise_var
        if problem.learn_noise:
            guess = jnp.where(state.is_gaussian, _FIRST_NOISE_GUESS, fallback.FIRST_NOISE_GUESS)
            v_w = jnp.where(is_first, v_w + guess * jnp.mean(z**2), v_w)
        forecast = jnp.where(is_first, energy, feedback.v_ba) + problem.least_variance

        # A poor forecast must not blind the solve to an error that is plain to see in z.
        plain = jnp.minimum(energy - problem.rate * v_w, last.v_ba) / 10
        known = filter_traces(state.probe, A.columns)
        level = fallback.next_level(known, shifts, last.v_ab, forecast, v_w, state.pointwise)
        level = fallback.bounded_level(level, state.highest_level, v_w, state.pointwise)
        penalty = fallback.penalty(known, shifts, level, v_w)
        plan = _plan(problem, state, jnp.maximum(forecast, plain), v_w, is_vamp, penalty)
        shift, traces = plan.shift, jax.tree.map(lambda values: values[plan.rung], plan.grid)
        max_steps = jnp.minimum(4 * state.budget, self.max_steps)
        solution, steps = solve_shifted(problem, shift, z, state.solution, plan.accuracy, max_steps)
        update = A.adjoint(solution)

        energies = jnp.sum(update**2), shift * jnp.sum(solution**2)
        priors = choose(
            is_first, first_guesses(problem, traces, shift, energies, v_w), (forecast, v_w)
        )
        v_ba, noise_var = estimate_variances(problem, traces, shift, energies, *priors)
        x_ab = x_ba + state.offsets.unbias(problem, update, traces.passed / A.columns, shift)
        v_ab = measure_v_ab(traces, shift, energies[0], v_ba, noise_var)
        vamp = _Pass(x_ba, x_ab, v_ba, v_ab, noise_var)
        is_gaussian = state.is_gaussian & (is_first | _model_holds(problem, state, vamp, traces))

        # The fallback begins at a high noise level, so that holes in the data fill in quickly.
        first_level = problem.inner(update, update) + problem.least_variance
        fit_level = jnp.where(is_first, first_level, v_ab)
        fit_v_w = jnp.where(is_gaussian, noise_var, v_w)
        fit = _Pass(x_ba + update, x_ba + update, forecast, fit_level, fit_v_w)
        is_best = is_first | (is_gaussian & (v_ab < jnp.minimum(state.lowest_v_ab, last.v_ab)))
        anchor = choose(is_best, fit, state.anchor)
        if problem.learn_noise:
            v_w = fallback.next_noise_var(
                problem, plan.grid, shifts, shift, solution, forecast, v_w
            )
        admm = _Pass(x_ba, x_ba + 2 * update, forecast, level, v_w)
        now = choose(is_gaussian, vamp, choose(is_vamp, anchor._replace(v_ba=forecast), admm))

        most = self._most_budget(is_gaussian)
        is_slow = plan.is_limited & (is_first | (now.v_ba > 0.5 * last.v_ba))
        tol_factor = jnp.where(is_gaussian, 1, fallback.tol_factor(level, last.v_ab))
        tol_factor = jnp.where(plan.is_limited & (state.budget < most), 0, tol_factor)
        state = state._replace(
            probe=plan.probe,
            budget=jnp.minimum(jnp.where(is_slow, 2 * state.budget, state.budget), most),
            rung=plan.rung,
            solution=solution,
            last=now,
            anchor=anchor,
            lowest_v_ab=jnp.minimum(state.lowest_v_ab, jnp.maximum(vamp.v_ab, last.v_ab)),
            highest_level=jnp.where(is_first, fallback.CEILING * first_level, state.highest_level),
            is_gaussian=is_gaussian,
        )
        message = Message(
            now.x_ab,
            now.v_ab,
            now.v_ba,
            now.noise_var,
            steps,
            is_gaussian,
            tol_factor,
            caution=max(_STEADY_ROWS / A.rows, 1),
            v_ba_error=v_ba_error(traces, shift, v_ba, noise_var),
            is_checked=True,
            is_averaged=True,
        )
        return state, message
