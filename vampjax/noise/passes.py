"""Generalized VAMP's output step, around the default solve.

A noise model replaces y by Gaussian measurements with a variance each. Whitened, these are a
problem for either stage, whose result refines them, until they settle.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from vampjax import dispatch
from vampjax.default.auto import Auto
from vampjax.driver import Call
from vampjax.gradients.loops import last_result
from vampjax.noise.model import Fit, Gaussian, Noise
from vampjax.noise.review import blame_offset, excuse_peaks
from vampjax.noise.whitening import Whitened, Whitener
from vampjax.operators.base import Operator
from vampjax.operators.flat import choose, ratio
from vampjax.problem.setup import Readout
from vampjax.programs import is_transformed, program
from vampjax.solution import Solution, Status

# For a pass that another carries on from.
_LOOSE_TOL = 0.03
_MOST_PASSES = 20
# The share by which a new stand-in may change the mean square pull of y on the fit.
_SETTLED = 0.05
# Under bounds a pass is too sure of itself, so x must also have moved by less than this × its mse.
_STILL = 0.2
# They know a row's norm to 13%.
_PROBES = 32
_NO_DERIVATIVE = "solve has no derivative with noise=: give a noise_var per entry instead"


class Detector(struct.PyTreeNode):
    """How y arose. Where the noise is learned, the variances of `data` are only a first guess."""

    A: Operator
    data: Gaussian
    noise: Noise | None
    learns_noise: bool = struct.field(pytree_node=False)
    fits_offset: bool = struct.field(pytree_node=False)


class _State(NamedTuple):
    data: Gaussian
    stand_in: Gaussian
    x0: Array | None
    is_wild: Array  # left out of the offset's mean
    passes: Array
    is_due: Array


class _Pilot(NamedTuple):
    found: Solution
    last_mse: Array
    used: Gaussian
    is_blind: Array


def _fits(found: Solution) -> Array:
    """Whether A·x can be relied on, as it can for an x that is one of many."""
    unsure = Status.AMBIGUOUS, Status.HIDDEN_LEVEL, Status.HIDDEN_OFFSET
    return found.ok | jnp.isin(found.status, np.array(unsure, np.int32))


def _row_norms(A: Operator, like: Array, key: Array) -> Array:
    """Squared, from random probes, less the part of their spread that chance explains."""

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + A(jax.random.rademacher(key, A.input_shape, like.dtype)) ** 2 / _PROBES, None

    probed, _ = lax.scan(add, jnp.zeros_like(like), jax.random.split(key, _PROBES))
    shares = ratio(probed, jnp.mean(probed))
    chance = jnp.minimum(ratio(2 / _PROBES * jnp.mean(shares**2), jnp.var(shares)), 1)
    return probed + chance * (jnp.mean(probed) - probed)


@program()
def _begin(detector: Detector, call: Call, pilot: _Pilot | None) -> tuple[Array | None, _State]:
    A, data = detector.A, detector.data
    nothing = jnp.zeros_like(data.is_present)
    state = _State(data, data, call.x0, nothing, jnp.int32(0), jnp.asarray(True))
    if detector.noise is None:
        return None, state
    # A start of 0 is as good as none, and lets all passes share one program.
    x0 = jnp.zeros_like(jax.eval_shape(A.adjoint, data.values)) if call.x0 is None else call.x0
    norms, first = _row_norms(A, data.values, call.subkey("inspection")), detector.noise.first(data)
    if pilot is not None:
        # A guess from the spread of y alone overshoots, and later passes are slow to take it back.
        fit = Fit(A(pilot.found.x) + pilot.found.offset, pilot.last_mse * norms, pilot.used)
        first = choose(pilot.is_blind | ~_fits(pilot.found), first, detector.noise.next(data, fit))
    return norms, state._replace(stand_in=first, x0=x0)


@program()
def _whiten(detector: Detector, call: Call, state: _State) -> tuple[dispatch.Given, Call]:
    (values, variances), has_model = state.stand_in, detector.noise is not None
    whitener = Whitener.of(jnp.where(state.is_wild, jnp.inf, variances), detector.fits_offset)
    told = jnp.where(jnp.all(variances >= 0), whitener.variance, jnp.nan)
    # A stand-in's noise lies mostly in a few rows, which would mislead the stages' own learning.
    noise_var = None if detector.learns_noise and not has_model else told
    is_exact = (detector.noise or Noise()).is_exact(detector.data)
    readout = Readout(detector.data.values, is_exact, whitener.weights)
    A = Whitened.of(whitener, detector.A)
    given = dispatch.Given(A, whitener(values), None, noise_var, readout)
    tol = jnp.where((state.passes == 0) & has_model, jnp.maximum(call.tol, _LOOSE_TOL), call.tol)
    call = call._replace(x0=state.x0, tol=tol, is_resumed=(state.passes > 0) & has_model)
    return given, call._replace(has_noise_model=jnp.asarray(has_model))


def _change(fit: Fit, following: Gaussian) -> Array:
    old, new = fit.pull(fit.used), fit.pull(following)
    variances = jnp.minimum(fit.used.variances, following.variances)
    deviations = jnp.sqrt(jnp.where(variances < jnp.inf, variances, 0))
    return ratio(jnp.sum(((new - old) * deviations) ** 2), jnp.sum((old * deviations) ** 2))


def _relearned(data: Gaussian, fit: Fit, is_counted: Array) -> Gaussian:
    """The noise variance is what the doubt leaves of the error of the entries' predictions."""
    excess = (data.values - fit.prediction) ** 2 - fit.doubt
    factor = ratio(*(jnp.sum(values, where=is_counted) for values in (excess, data.variances)))
    factor = jnp.where(is_counted.any(), jnp.clip(factor, 0.25, 2), 1)
    return data._replace(variances=data.variances * factor)


def _refine(
    detector: Detector, noise: Noise, norms: Array, state: _State, found: Solution, last_mse: Array
) -> tuple[_State, Solution]:
    """Ask the noise model for the next stand-in."""
    data, is_exact = state.data, noise.is_exact(state.data)
    used, fitted = state.stand_in, detector.A(found.x) + found.offset
    has_bounds = jnp.any(used.is_present & ~is_exact)
    # The first stand-in of a bound is a guess, so what x leaves of y may all be signal.
    left = used.mean(jnp.where(found.outliers, 0, used.values - fitted) ** 2)
    least = jnp.where(has_bounds & (state.passes == 1), ratio(left, used.mean(norms)), 0)
    mse = jnp.where(_fits(found), last_mse, found.mse)
    fit = Fit(fitted, jnp.maximum(mse, least) * norms, used)
    if detector.learns_noise:
        data = _relearned(data, fit, is_exact & ~found.outliers & found.calibrated)
    # A wild value must not set the others' variances, and stays itself so as to be judged again.
    tame = noise.next(data._replace(values=jnp.where(found.outliers, fit.mean, data.values)), fit)
    following = tame._replace(values=jnp.where(found.outliers, fit.used.values, tame.values))

    has_moved = jnp.mean((found.x - cast(Array, state.x0)) ** 2) > _STILL * mse
    is_due = has_moved & has_bounds
    is_due |= (state.passes == 1) | (_change(fit, following) > _SETTLED)
    status = jnp.where(is_due & found.ok, Status.MAX_ITERS.value, found.status)
    # Bounds that say nothing leave no rows, and so look like an operator of zeros.
    is_tried = (found.num_iters > 0) | (found.status == Status.INVALID_OPERATOR.value)
    is_refuted = is_tried & noise.is_contradicted(data, fitted)
    found = found.replace(
        status=jnp.where(is_refuted, Status.WRONG_LIMITS.value, status),
        mse=jnp.where(is_refuted, jnp.inf, found.mse),
        noise_var=data.mean(jnp.where(is_exact, following.variances, data.variances)),
        calibrated=found.calibrated & ~(is_due | is_refuted) & (data.mean(is_exact) > 0.5),
    )
    is_due |= state.is_due
    return state._replace(data=data, stand_in=following, x0=found.x, is_due=is_due), found


@program()
def _conclude(
    detector: Detector,
    norms: Array | None,
    given: dispatch.Given,
    state: _State,
    found: Solution,
    last_mse: Array,
) -> tuple[_State, Solution]:
    A, is_wild = cast(Whitened, given.A), state.is_wild | found.outliers
    # A wild entry is part of the mean that was taken from all others.
    is_due = found.outliers.any() & detector.fits_offset
    state = state._replace(
        is_wild=is_wild & detector.fits_offset, passes=state.passes + 1, is_due=is_due
    )
    found = found.replace(outliers=is_wild)
    if detector.fits_offset:
        offset = A.whitener.offset(state.stand_in.values - detector.A(found.x))
        found = blame_offset(A, found.replace(offset=offset))
    if detector.noise is not None:
        found = excuse_peaks(A, given.y, found)
        state, found = _refine(detector, detector.noise, cast(Array, norms), state, found, last_mse)
    may_go_on = ((found.num_iters > 0) | is_due) & (state.passes < _MOST_PASSES)
    return state._replace(is_due=state.is_due & may_go_on), found


def _without_history(solution: Solution) -> Solution:
    """Its length would compile `max_iters` in."""
    return solution.replace(history=None)


def _last_mse(solution: Solution) -> Array:
    """Without the error that no row sees, and so raises no row's doubt."""
    rows = solution.history.mse
    # An eager index would compile anew for each `max_iters`.
    return rows[-1] if is_transformed() else np.asarray(rows)[-1]


def _piloted(
    detector: Detector, call: Call, method: Auto, max_iters: int
) -> tuple[Detector, _Pilot]:
    """Learn the noise variance, and a start, from the entries that are no mere bounds."""
    data = detector.data
    is_exact = cast(Noise, detector.noise).is_exact(data)
    exact = data._replace(variances=jnp.where(is_exact, data.variances, jnp.inf))
    rough = call._replace(tol=jnp.maximum(call.tol, _LOOSE_TOL))
    pilot = solve(detector.replace(data=exact, noise=None), rough, method, max_iters)
    spread = exact.mean((data.values - exact.mean(data.values)) ** 2)
    # Too few values leave all of y to the noise. A guess that is far too low does less harm.
    is_blind = (data.mean(is_exact) < 0.5) & (pilot.noise_var > spread / 4)
    data = data._replace(variances=data.variances + pilot.noise_var / jnp.where(is_blind, 100, 1))
    used = exact._replace(variances=exact.variances + pilot.noise_var)
    ends = _without_history(pilot), _last_mse(pilot)
    return detector.replace(data=data), _Pilot(*ends, used, is_blind)


def solve(detector: Detector, call: Call, method: Auto, max_iters: int) -> Solution:
    pilot = None
    if detector.noise is not None and detector.learns_noise:
        detector, pilot = _piloted(detector, call, method, max_iters)
        call = call._replace(x0=pilot.found.x)
    norms, state = _begin(detector, call, pilot)

    def advance(state: _State) -> tuple[_State, Solution]:
        # From `detector` itself, so that a derivative by y gets through.
        state = state._replace(stand_in=detector.data) if detector.noise is None else state
        given, inner = _whiten(detector, call, state)
        found = dispatch.run(given, inner, method, max_iters)
        ends = _without_history(found), _last_mse(found)
        state, judged = _conclude(detector, norms, given, state, *ends)
        return state, judged.replace(history=found.history)

    if not is_transformed():
        while state.is_due:
            state, found = advance(state)
        return found
    if detector.noise is None and not detector.fits_offset:
        return advance(state)[1]
    refusal = None if detector.noise is None else _NO_DERIVATIVE
    return last_result(advance, lambda state: state.is_due, state, refusal)
