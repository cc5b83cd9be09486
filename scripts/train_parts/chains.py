"""Second-stage solves of simulated scans, advanced a round at a time so that a net can learn.

A chain sets its level and penalty as the second stage does, from rows held out, and then takes
those in. Random factors stand in for that stage's trials.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from train_parts.instruments import KINDS, SHAPE, SIDE, Rng, log_uniform
from train_parts.scenes import scene

import vampjax as vj
from vampjax.default import tuning
from vampjax.default.admm import Point
from vampjax.default.normal import solve_normal
from vampjax.default.offsets import Offsets
from vampjax.default.readings import ROUND, Drift, Holdout, Readings, RowGains
from vampjax.default.search import SETTLING, Search
from vampjax.denoisers.network import contrast
from vampjax.operators.flat import choose
from vampjax.prior import PHASE_STEP
from vampjax.problem.base import Problem
from vampjax.problem.setup import Inputs
from vampjax.problem.spectrum import bulk_gain
from vampjax.problem.survey import survey
from vampjax.training.batches import Pool

_MOST_STEPS = 25
# Against the picture's variance. It keeps flat patches, which hold little of a picture's error,
# from counting as much as busy ones.
_LEAST_ERROR = 0.004

Net = Callable[[Array, Array], Array]


class Scan(NamedTuple):
    """What stays the same along a chain, in the units of `problem`."""

    problem: Problem
    truth: Array
    holdout: Holdout
    search: Search
    row_gains: RowGains
    doubt: Array
    searching: Array  # for this many iterations
    spread: Array  # of the whole picture that the patch is from
    pedestal: Array  # the patch's mean, against that picture's


class State(NamedTuple):
    point: Point
    drift: Drift
    age: Array


@jax.jit
def _start(
    A: vj.Operator, x: Array, y: Array, noise_var: Array, draws: Array, key: Array
) -> tuple[Scan, State]:
    inputs = Inputs.of(A, y, None, noise_var, 1, key)
    setup = inputs.setup(inputs.live_rows)
    problem, factors, (doubt, rounds, spread, pedestal) = setup.problem, draws[:2], draws[2:]
    flat = Offsets.of(problem).start(problem)
    residual, one = problem.y - problem.A(flat), jnp.ones_like(doubt)
    search = Search.start(bulk_gain(problem.A, key), False)
    search = search._replace(phase=jnp.int32(SETTLING), factors=factors)
    holdout = Holdout.of(inputs, residual, problem.live_rows, key)
    sizes = spread / setup.x_unit, pedestal / setup.x_unit
    readings = Readings.start(residual, one / 4, 0 * one)
    drift = Drift(flat, residual, 0 * one)
    state = State(Point(flat, flat, 0 * flat, one, one / 2, readings), drift, jnp.int32(0))
    known = holdout, search, RowGains.of(problem, search.gain, survey(inputs.A, key).moment)
    return Scan(problem, setup.flat(x), *known, doubt, ROUND * rounds, *sizes), state


def start(kind: str, pool: Pool, rng: Rng) -> tuple[Scan, State]:
    A = KINDS[kind](rng)
    x, spread = scene(rng, pool, A.complex_input, kind == "ct")
    clean = np.asarray(A(x))
    # Against a patch that is as bright as a typical picture, so that dark ones are noisy too.
    energy = (np.sum(np.abs(clean) ** 2) + np.sum(np.abs(A(3 * spread + 0 * x.real)) ** 2)) / 2
    snr_db = rng.triangular(8, 32, 56) + 10 * (kind == "ct")
    noise_var = energy / np.count_nonzero(clean) * 10 ** (-snr_db / 10)
    noise = rng.standard_normal((*clean.shape, 2)) @ [1, 1j] * np.sqrt(noise_var)
    y = clean + (noise / np.sqrt(2) if A.complex_output else noise.real)
    factors = log_uniform(rng, 0.6, 1.5) * rng.choice([1, 0.3], p=[0.9, 0.1])
    factors = factors, log_uniform(rng, 0.5, 1.7)
    jitter = np.exp(0.2 * rng.standard_normal()), 0.4 * rng.standard_normal()
    draws = np.float32(
        [*factors, 0.04 * rng.integers(2), rng.integers(4, 8), *(spread * np.array(jitter))]
    )
    key = jax.random.key(rng.integers(2**31))
    return _start(A, x, y.astype(clean.dtype), np.float32(noise_var), draws, key)


@jax.custom_vjp
def _fitted(
    problem: Problem, weights: Array, penalty: Array, guess: Array, target: Array
) -> tuple[Array, Array]:
    """The linear fit, with its derivative by `target`, and what `guess` left of y."""
    return solve_normal(problem, weights, penalty, target, guess, _MOST_STEPS)[::2]


def _fitted_backward(saved: tuple[Problem, Array, Array], gradients: tuple[Array, Array]) -> tuple:
    (problem, weights, penalty), gradient = saved, gradients[0]
    silent = problem.replace(y=0 * problem.y)
    return None, None, None, None, _fitted(silent, weights, penalty, 0 * gradient, gradient)[0]


_fitted.defvjp(lambda *given: (_fitted(*given), given[:3]), _fitted_backward)


def _fit(scan: Scan, state: State) -> tuple[Point, Array, Array]:
    """The point with its new fit, the denoiser's input, and what the last fit left of y."""
    point, is_seen = state.point, (state.age >= scan.searching) | ~scan.holdout.is_held
    weights, target = is_seen.astype(point.fit.dtype), point.estimate - point.dual
    guess = lax.stop_gradient(point.fit)
    fit, unfitted = _fitted(scan.problem, weights, point.penalty, guess, target)
    first_level = lax.stop_gradient(jnp.mean((fit - guess) ** 2)) + 1e-3 * scan.spread**2
    noisy = fit + point.dual + (state.age > 0) * (tuning.RELAXATION - 1) * (fit - point.estimate)
    level = jnp.where(state.age == 0, first_level, point.level)
    return point._replace(fit=fit, level=level), noisy, unfitted


def _retuned(scan: Scan, state: State, point: Point, unfitted: Array) -> State:
    problem, search, readings = scan.problem, scan.search, point.readings
    estimate, dual, unfitted = lax.stop_gradient((point.estimate, point.dual, unfitted))
    residual, planes = problem.y - problem.A(estimate), estimate.reshape(-1, SIDE**2)
    readings = readings._replace(residual=jnp.where(state.age == 0, residual, readings.residual))
    variance = (jnp.mean(jnp.var(planes, 1)) + scan.spread**2) / 2
    found = jnp.mean(dual**2) / point.level, variance, jnp.sum(problem.y**2)
    readings = readings.next(problem, scan.holdout, residual, unfitted, *found)
    drift = state.drift.next(estimate, residual, scan.holdout, scan.row_gains, state.age)
    left = jnp.maximum(scan.searching - state.age, 0)
    tuned = point._replace(readings=readings).retuned(search, drift, left, scan.doubt, 0.0)
    return State(*choose(left > 0, (tuned, drift), (point, state.drift)), state.age + 1)


def _denoised(net: Net, scans: Sequence[Scan], points: list, inputs: list, turn: Array) -> list:
    """All chains' planes in one batch, mirrored and turned in phase as the second stage does."""
    planes, means, units, ratios = [], [], [], []
    cos, sin = jnp.cos(PHASE_STEP * turn), jnp.sin(PHASE_STEP * turn)
    views = {1: jnp.eye(1), 2: jnp.array([[cos, -sin], [sin, cos]])}
    for scan, point, noisy in zip(scans, points, inputs, strict=True):
        parts = noisy.reshape(-1, SIDE**2)
        for plane in (views[len(parts)] @ parts).reshape(-1, *SHAPE):
            own = lax.stop_gradient(contrast(plane, point.level))
            planes.append(plane)
            means.append(lax.stop_gradient(jnp.mean(plane)) + scan.pedestal)
            units.append(jnp.sqrt((own**2 + scan.spread**2) / 2))
            ratios.append(jnp.sqrt(point.level) / units[-1])

    def mirrored(images: Array) -> Array:
        for bit in range(2):
            images = jnp.where(turn >> bit & 1, jnp.flip(images, bit + 1), images)
        return images

    mean, unit = (jnp.stack(values)[:, None, None] for values in (means, units))
    images = mirrored(net(mirrored((jnp.stack(planes) - mean) / unit), jnp.stack(ratios)))
    ends = np.cumsum([noisy.size // SIDE**2 for noisy in inputs])
    groups = jnp.split((mean + unit * images).reshape(len(planes), -1), ends[:-1])
    return [(views[len(parts)].T @ parts).ravel() for parts in groups]


def advance(net: Net, scans: Sequence[Scan], states: list[State]) -> tuple[list[State], Array]:
    """One round of each chain, and the logarithm of its error after each iteration."""

    def iterate(states: list[State], turn: Array) -> tuple[list[State], Array]:
        points, inputs, misfits = zip(*map(_fit, scans, states), strict=True)
        estimates = _denoised(net, scans, points, inputs, turn)
        following, errors = [], []
        for scan, state, point, noisy, estimate, unfitted in zip(
            scans, states, points, inputs, estimates, misfits, strict=True
        ):
            point = point._replace(estimate=estimate, dual=noisy - estimate)
            following.append(_retuned(scan, state, point, unfitted))
            errors.append(jnp.mean((estimate - scan.truth) ** 2) / scan.spread**2)
        return following, jnp.log(jnp.stack(errors) + _LEAST_ERROR)

    return lax.scan(iterate, states, jnp.arange(ROUND))
