"""The outer loop: Block A and Block B in turn, with stopping, status and history."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax import progress
from vampjax.denoisers.divergence import Denoiser, denoise, extrinsic, sign_probe
from vampjax.denoisers.planes import is_multichannel, mirrored
from vampjax.linear.base import Feedback, Message, Method, Problem
from vampjax.operators.base import Operator
from vampjax.operators.checks import TOLERANCE, inspect
from vampjax.operators.flat import Flat, choose, flatten, ratio, root_mean_square, unflatten
from vampjax.solution import History, Solution, Status

_RUNNING = -1
# An error against its lowest so far: up to the first an iterate is sound, past the second lost.
_SOUND_GROWTH, _DIVERGED_GROWTH = 2.0, 10.0
# The misfit includes the noise and sees little of the error, so a smaller rise says as much.
_STRAYED_GROWTH = 3.0
# Iterations without a new lowest v_AB that count as convergence, when x itself keeps jittering.
_PATIENCE = 8
# The mean of k jittering estimates leans on the last k/_RECENCY or so. ADMM needs a longer one.
_RECENCY, _UNCALIBRATED_RECENCY = 4.0, 2.5
# In units of machine precision: what changes less than this is only rounding.
_ROUNDING = 30


class _Iterate(NamedTuple):
    """An estimate and what is reported with it, in the units of `Problem`."""

    x: Array
    number: Array
    mse: Array
    noise_var: Array
    calibrated: Array


class _Loop(NamedTuple):
    method: Any
    feedback: Feedback
    answer: Array  # the last estimate, or a mean of the last ones
    sound: _Iterate
    confirmed: _Iterate  # the last one after which the Gaussian model still held
    status: Array
    model_v_ba: Array  # what an MMSE denoiser's v_BA would be
    lowest_v_ab: Array
    lowest_misfit: Array
    stalled: Array  # iterations in a row in which v_ab has shown no progress
    record: History


def _first(*cases: tuple[Array, Status], default: int = _RUNNING) -> Array:
    conditions, codes = zip(*cases, strict=True)
    return jnp.select(conditions, [code.value for code in codes], default).astype(jnp.int32)


def _rounding(estimate: Array) -> Array:
    return (_ROUNDING * jnp.finfo(estimate.dtype).eps) ** 2 * jnp.mean(estimate**2)


def _prepare(
    A: Operator, y: Array, noise_var: Array | None, key: Array
) -> tuple[Problem, Array, Array, Array]:
    """Return the normalised problem, the units of its x and y, and the verdict on the input."""
    flat, data = Flat.of(A, y), flatten(y)
    found = inspect(flat, key)
    given = jnp.zeros((), data.dtype) if noise_var is None else noise_var.astype(data.dtype)
    status = _first(
        (~jnp.isfinite(data).all(), Status.NONFINITE_MEASUREMENTS),
        (~(jnp.isfinite(given) & (given >= 0)), Status.INVALID_NOISE_VAR),
        (~found.is_finite | ~found.live_rows.any(), Status.INVALID_OPERATOR),
        (found.nonlinearity > TOLERANCE, Status.NONLINEAR_OPERATOR),
        (found.adjoint_mismatch > TOLERANCE, Status.WRONG_ADJOINT),
        (jnp.all((data == 0) | ~found.live_rows), Status.CONVERGED),
    )
    y_unit = jnp.where(status == _RUNNING, root_mean_square(data), 1)
    gain = jnp.where(status == _RUNNING, found.gain, 1)
    problem = Problem(
        flat.replace(gain=gain),
        data / y_unit,
        given / y_unit / y_unit / flat.parts[1],
        found.live_rows,
        learn_noise=noise_var is None,
        planes=(flat.parts[0], A.input_shape[-1] if is_multichannel(A.input_shape) else 1),
    )
    problem = problem.replace(noise_var=jnp.maximum(problem.noise_var, problem.rounding_var))
    return problem, y_unit / gain, y_unit, status


def _advance(
    loop: _Loop, message: Message, estimate: Array, divergence: Array, misfit: Array, tol: Array
) -> _Loop:
    """Form the next feedback, and judge the iteration."""
    t, v_ab, calibrated = loop.feedback.iteration, message.v_ab, jnp.asarray(message.calibrated)
    x_ba, gamma = extrinsic(message.x_ab, estimate, divergence)
    model_v_ba = v_ab * gamma / (1 - gamma)
    # The last measurement of v_BA shows how far this denoiser is from an MMSE one.
    excess = jnp.where((t > 0) & calibrated, jnp.clip(message.v_ba / loop.model_v_ba, 0.1, 10), 1)
    v_ba = excess * model_v_ba
    # The error bar leaves out as much of that as the measurement's own scatter explains.
    evidence = jnp.log(excess) ** 2
    proven = excess ** ratio(evidence, evidence + (2 * message.v_ba_error) ** 2)
    mse = (1 - gamma) ** 2 * proven * model_v_ba + gamma**2 * v_ab

    rounding = _rounding(estimate)
    growth = jnp.where(calibrated, v_ab / (loop.lowest_v_ab + 100 * rounding), 0)
    # A correction that has lost its precision can ruin x while v_AB still looks small.
    growth = jnp.maximum(growth, misfit / (loop.lowest_misfit + loop.sound.mse + 100 * rounding))
    is_bounded = growth <= _SOUND_GROWTH * message.caution
    # A level must hold twice in a row, because the paper's estimates dip towards zero at times.
    held = jnp.maximum(v_ab, loop.record.v_ab)
    is_stalled = calibrated & (message.tol_factor == 1) & (held > (1 - tol) * loop.lowest_v_ab)
    stalled = jnp.where(is_stalled | ~calibrated, loop.stalled + 1, 0)
    answer = estimate
    if message.is_averaged:
        recency = jnp.where(calibrated, _RECENCY, _UNCALIBRATED_RECENCY)
        weight = recency / (recency + stalled.astype(estimate.dtype))
        answer = weight * estimate + (1 - weight) * loop.answer
    change = jnp.mean((answer - loop.answer) ** 2)
    is_settled = change <= message.tol_factor / message.caution**2 * tol * mse + rounding
    is_settled |= calibrated & (stalled >= _PATIENCE * message.caution)
    status = _first(
        (~((v_ab > 0) & jnp.isfinite(v_ab) & jnp.isfinite(message.x_ab).all()), Status.BREAKDOWN),
        (growth > _DIVERGED_GROWTH, Status.DIVERGED),
        (~jnp.isfinite(estimate).all() | ~jnp.isfinite(divergence), Status.NONFINITE_DENOISER),
        (~jnp.isfinite(mse + change), Status.DIVERGED),
        ((tol > 0) & (t > 0) & is_settled & is_bounded, Status.CONVERGED),
    )

    is_sound = (status <= Status.CONVERGED.value) & is_bounded
    latest = _Iterate(answer, t + 1, mse, message.noise_var, calibrated)
    return loop._replace(
        feedback=Feedback(t + 1, x_ba, estimate, divergence, v_ba),
        answer=answer,
        sound=choose(is_sound, latest, loop.sound),
        confirmed=choose(calibrated, loop.sound, loop.confirmed),
        status=status,
        model_v_ba=model_v_ba,
        lowest_v_ab=jnp.minimum(loop.lowest_v_ab, held),
        lowest_misfit=jnp.minimum(loop.lowest_misfit, misfit),
        stalled=stalled,
        record=History(v_ab, message.v_ba, jnp.asarray(message.steps, jnp.int32), mse, None),
    )


def run(
    A: Operator,
    y: Array,
    denoiser: Denoiser,
    noise_var: Array | None,
    tol: Array,
    key: Array,
    truth: Array | None,
    listener: Array | None,
    method: Method,
    max_iters: int,
) -> Solution:
    """Solve one problem whose shapes and settings have been checked. Pure, and traceable."""
    inspect_key, method_key, probe_key = jax.random.split(jax.random.fold_in(key, 0x50), 3)
    problem, x_unit, y_unit, status = _prepare(A, y, noise_var, inspect_key)
    x_parts, y_parts = Flat.of(A, y).parts

    def signal(flat: Array) -> Array:
        return unflatten(flat * x_unit, A.input_shape)

    def variance(normalised: Array) -> Array:
        return normalised * x_parts * x_unit * x_unit

    def nmse(flat: Array) -> Array | None:
        if truth is None:
            return None
        errors, size = (root_mean_square(jnp.abs(v)) for v in (signal(flat) - truth, truth))
        return (ratio(errors, size) ** 2).astype(flat.dtype)

    def misfit(flat: Array) -> Array:
        residual = problem.y - problem.A(flat)
        return problem.inner(residual, residual)

    zero, none = jnp.zeros_like(problem.noise_var), jnp.zeros((), jnp.int32)
    origin = jnp.zeros(problem.A.columns, problem.y.dtype)
    # One probe for the whole solve makes the iteration a fixed map, which can converge.
    probe = sign_probe(probe_key, signal(origin))

    def iterate(loop: _Loop) -> _Loop:
        state, message = method.step(problem, loop.method, loop.feedback)
        # After a breakdown the result is dropped, but a user's denoiser must not be fed NaN.
        noisy = signal(jnp.nan_to_num(message.x_ab, posinf=0, neginf=0))
        v_ab = jnp.where((message.v_ab > 0) & jnp.isfinite(message.v_ab), message.v_ab, 1)
        # Outside the Gaussian model a net's own artefacts build up, unless they keep moving.
        turn = jnp.where(message.calibrated, 0, loop.feedback.iteration)
        view = functools.partial(mirrored, denoiser, turn)
        estimate, divergence = denoise(denoiser, view(noisy), variance(v_ab), probe)
        estimate = flatten(view(estimate)) / x_unit
        seen = zero if message.is_checked else misfit(estimate)
        loop = _advance(loop, message, estimate, divergence, seen, tol)
        if listener is not None:
            progress.notify(listener, loop.feedback.iteration, variance(loop.record.mse))
        record = loop.record.replace(nmse=nmse(loop.answer))
        return loop._replace(method=state, record=record)

    def iterate_if_running(loop: _Loop, t: Array) -> tuple[_Loop, History]:
        # Unlike a cond, a loop of at most one trip costs nothing under vmap once all are done.
        loop = lax.while_loop(
            lambda loop: (loop.status == _RUNNING) & (loop.feedback.iteration == t), iterate, loop
        )
        return loop, loop.record

    blank = History(zero, zero, none, zero, nmse(origin))
    nothing = _Iterate(origin, none, zero, zero, jnp.asarray(True))
    start = _Loop(
        method.init(problem, method_key, max_iters),
        Feedback(none, origin, origin, zero, zero),
        origin,
        nothing,
        nothing,
        status,
        zero,
        zero + jnp.inf,
        zero + jnp.inf,
        none,
        blank,
    )
    times = jnp.arange(max_iters, dtype=jnp.int32)
    end, records = lax.scan(iterate_if_running, start, times)

    # An estimate is garbage, however calmly it was reached, if it explains y worse than zero does,
    # or far worse than the one that the solve had when it left the Gaussian model.
    fit, confirmed_fit = lax.map(misfit, jnp.stack([end.sound.x, end.confirmed.x]))
    bound = _STRAYED_GROWTH * (confirmed_fit + end.confirmed.mse + 100 * _rounding(end.sound.x))
    has_strayed = ~end.sound.calibrated & (fit > bound)
    sound, fit = choose(has_strayed, (end.confirmed, confirmed_fit), (end.sound, fit))
    sound = choose(fit <= 2 * problem.inner(problem.y, problem.y), sound, nothing)
    is_lost = sound.number < end.feedback.iteration
    status = jnp.where(end.status == _RUNNING, Status.MAX_ITERS.value, end.status)
    status = jnp.where(is_lost & (status <= Status.MAX_ITERS.value), Status.DIVERGED.value, status)
    is_ok = status <= Status.MAX_ITERS.value

    last = jnp.minimum(times, sound.number - 1)
    kept = jax.tree.map(lambda row, empty: jnp.where(last < 0, empty, row[last]), records, blank)
    return Solution(
        x=signal(sound.x),
        status=status,
        num_iters=sound.number,
        noise_var=(
            sound.noise_var * y_parts * y_unit * y_unit
            if noise_var is None
            else noise_var.astype(y_unit.dtype)
        ),
        mse=jnp.where(is_ok | (sound.number > 0), variance(sound.mse), jnp.inf),
        calibrated=sound.calibrated & is_ok,
        history=History(
            variance(kept.v_ab),
            variance(kept.v_ba),
            jnp.where(times < sound.number, kept.cg_steps, 0),
            variance(kept.mse),
            kept.nmse,
        ),
    )
