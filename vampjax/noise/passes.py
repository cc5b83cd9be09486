"""Generalized VAMP's output step, around the default solve.

A noise model replaces y by Gaussian measurements with a variance each. Whitened, these are a
problem for either stage, whose result refines them, until they settle.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax import dispatch
from vampjax.arguments import is_traced
from vampjax.default.auto import Auto
from vampjax.driver import LOOSE_TOL, Call
from vampjax.noise.model import Fit, Gaussian, Noise
from vampjax.noise.review import check_offset, excuse_peaks
from vampjax.noise.whitening import Whitened, Whitener
from vampjax.operators.base import Operator
from vampjax.operators.flat import choose, ratio
from vampjax.solution import Solution, Status

_MOST_PASSES = 20
# The share by which a new stand-in may change the mean square pull of y on the fit.
_SETTLED = 0.05
# Under bounds a pass is too sure of itself, so x must also have moved by less than this × its mse.
_STILL = 0.2
# They know a row's norm to 13%.
_PROBES = 32
# Against the variance of y. It only weighs a bound against a value, until the noise is learned.
_FIRST_NOISE_GUESS = 1e-3


class Detector(struct.PyTreeNode):
    """How y arose. Where the noise is learned, the variances of `data` only say what is missing."""

    A: Operator
    data: Gaussian
    noise: Noise
    learns_noise: bool = struct.field(pytree_node=False)
    fits_offset: bool = struct.field(pytree_node=False)

    @property
    def is_gaussian(self) -> bool:
        return type(self.noise) is Noise

    def with_noise_var(self, noise_var: Array) -> Gaussian:
        if not self.learns_noise:
            return self.data
        return self.data._replace(variances=jnp.where(self.data.is_present, noise_var, jnp.inf))


class _State(NamedTuple):
    stand_in: Gaussian
    noise_var: Array  # that it was made with, if that is learned
    x0: Array | None
    is_wild: Array  # left out of the offset's mean
    passes: Array
    is_due: Array


def _row_norms(A: Operator, like: Array, key: Array) -> Array:
    """Squared, from random probes, less the part of their spread that chance explains."""

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + A(jax.random.rademacher(key, A.input_shape, like.dtype)) ** 2 / _PROBES, None

    probed, _ = lax.scan(add, jnp.zeros_like(like), jax.random.split(key, _PROBES))
    shares = ratio(probed, jnp.mean(probed))
    chance = jnp.minimum(ratio(2 / _PROBES * jnp.mean(shares**2), jnp.var(shares)), 1)
    return probed + chance * (jnp.mean(probed) - probed)


@jax.jit
def _begin(detector: Detector, call: Call) -> tuple[Array | None, _State]:
    A, data, x0, norms = detector.A, detector.data, call.x0, None
    spread = data.mean(jnp.abs(data.values - data.mean(data.values)) ** 2)
    stand_in, guess = data, _FIRST_NOISE_GUESS * spread
    if not detector.is_gaussian:
        stand_in = detector.noise.first(detector.with_noise_var(guess))
        norms = _row_norms(A, data.values, call.subkey("inspection"))
        # A start of 0 is as good as none, and lets all passes share one program.
        x0 = jnp.zeros_like(jax.eval_shape(A.adjoint, data.values)) if x0 is None else x0
    nothing = jnp.zeros_like(data.is_present)
    return norms, _State(stand_in, guess, x0, nothing, jnp.int32(0), jnp.asarray(True))


@jax.jit
def _whiten(detector: Detector, call: Call, state: _State) -> tuple[dispatch.Given, Call]:
    values, variances = state.stand_in
    whitener = Whitener.of(jnp.where(state.is_wild, jnp.inf, variances), detector.fits_offset)
    noise_var = jnp.where(jnp.all(variances >= 0), whitener.variance, jnp.nan)
    noise_var = None if detector.learns_noise else noise_var
    given = dispatch.Given(Whitened.of(whitener, detector.A), whitener(values), None, noise_var)
    is_rough = (state.passes == 0) & (not detector.is_gaussian)
    tol = jnp.where(is_rough, jnp.maximum(call.tol, LOOSE_TOL), call.tol)
    return given, call._replace(x0=state.x0, tol=tol)


def _change(fit: Fit, following: Gaussian) -> Array:
    old, new = fit.pull(fit.used), fit.pull(following)
    variances = jnp.minimum(fit.used.variances, following.variances)
    deviations = jnp.sqrt(jnp.where(variances < jnp.inf, variances, 0))
    return ratio(jnp.sum(((new - old) * deviations) ** 2), jnp.sum((old * deviations) ** 2))


def _refine(
    detector: Detector, norms: Array, given: dispatch.Given, state: _State, found: Solution
) -> tuple[_State, Solution]:
    """Ask the noise model for the next stand-in."""
    A, used = cast(Whitened, given.A), state.stand_in
    fit = Fit(detector.A(found.x) + found.offset, found.mse * norms, used)
    noise_var = state.noise_var * ratio(found.noise_var, A.whitener.variance)
    data = detector.with_noise_var(noise_var)
    following, is_exact = detector.noise.next(data, fit), detector.noise.is_exact(data)

    has_bounds = jnp.any(used.is_present & ~is_exact)
    has_moved = jnp.mean((found.x - state.x0) ** 2) > _STILL * found.mse
    is_due = (state.passes == 1) | (_change(fit, following) > _SETTLED) | (has_bounds & has_moved)
    found = choose(has_bounds, excuse_peaks(A, given.y, found), found)
    found = found.replace(
        status=jnp.where(is_due & found.ok, Status.MAX_ITERS.value, found.status),
        noise_var=data.mean(jnp.where(is_exact, following.variances, data.variances)),
        # Bounds alone leave the scale of x open.
        calibrated=found.calibrated & ~is_due & is_exact.any(),
    )
    is_due |= state.is_due
    return state._replace(stand_in=following, noise_var=noise_var, x0=found.x, is_due=is_due), found


@jax.jit
def _conclude(
    detector: Detector,
    call: Call,
    norms: Array | None,
    given: dispatch.Given,
    state: _State,
    found: Solution,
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
        found = check_offset(A, call.denoiser, found.replace(offset=offset))
    if norms is not None:
        state, found = _refine(detector, norms, given, state, found)
    may_go_on = ((found.num_iters > 0) | is_due) & (state.passes < _MOST_PASSES)
    return state._replace(is_due=state.is_due & may_go_on), found


def solve(detector: Detector, call: Call, method: Auto, max_iters: int) -> Solution:
    norms, state = _begin(detector, call)

    def advance(state: _State) -> tuple[_State, Solution]:
        given, inner = _whiten(detector, call, state)
        found = dispatch.run(given, inner, method, max_iters)
        state, found = _conclude(detector, call, norms, given, state, found)
        if DEBUG: print('   ',found.num_iters, found.status, 10*jnp.log10(found.history.nmse[-1]), found.noise_var, found.outliers.sum())
        return state, found

    if not is_traced(detector, call):
        while state.is_due:
            state, found = advance(state)
    elif detector.is_gaussian and not detector.fits_offset:
        state, found = advance(state)
    else:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state)[1])
        state, found = lax.while_loop(
            lambda loop: loop[0].is_due, lambda loop: advance(loop[0]), (state, blank)
        )
    return found
DEBUG=[]
