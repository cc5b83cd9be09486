"""State evolution: a solve's errors, predicted without taking a measurement."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from vampjax.arguments import as_key, check_count, check_variance, is_traced
from vampjax.default.auto import Auto
from vampjax.denoisers.divergence import Denoiser, as_denoiser, denoise, extrinsic, sign_probe
from vampjax.linear.base import Feedback, Method, check_method
from vampjax.linear.exact import Exact
from vampjax.operators.base import Operator, check_operator, checked_array
from vampjax.operators.flat import Flat, flatten, ratio, root_mean_square, unflatten
from vampjax.problem.base import Problem
from vampjax.problem.checks import inspect
from vampjax.problem.division import usable_partition
from vampjax.theory.by_blocks import evolve_blocks
from vampjax.theory.limit import Limit

_SAMPLED_VALUES = 2**18
_MAX_SAMPLES = 64


class StateEvolution(struct.PyTreeNode):
    """Predictions per iteration, to set beside `Solution.history`."""

    v_ab: Array
    v_ba: Array
    nmse: Array
    cg_steps: Array


class _Loop(NamedTuple):
    method: Any
    feedback: Feedback  # of the real size, and of the error q in place of x_BA
    q_basis: Array
    h_basis: Array
    white: Array  # the Gaussian vector that realises each row of h_basis


def _extend(basis: Array, vector: Array, t: Array) -> tuple[Array, Array]:
    """Add `vector` to an orthonormal basis as row t, and return its coordinates.

    Unlike a Cholesky factor of the covariance, this stays accurate as the iterates line up.
    """
    coordinates, rest = jnp.zeros_like(basis[:, 0]), vector
    for _ in range(2):
        overlaps = jnp.matmul(basis, rest, precision="highest")
        coordinates += overlaps
        rest -= jnp.matmul(overlaps, basis, precision="highest")
    length = jnp.linalg.norm(rest)
    length *= length > 30 * jnp.finfo(length.dtype).eps * jnp.linalg.norm(vector)
    return basis.at[t].set(rest * ratio(1, length)), coordinates.at[t].set(length)


def state_evolution(
    A: Operator,
    x: Any,
    denoiser: Denoiser,
    noise_var: Array | float,
    method: Method | None = None,
    num_iters: int = 20,
    key: Array | int | None = None,
    *,
    samples: int | None = None,
) -> StateEvolution:
    """Predict `solve(A, A(x) + w, denoiser, noise_var, method)` for a randomly oriented A.

    Only the spectrum of A is used. Block B is simulated on `samples` noisy copies of `x`, by
    default enough for 2¹⁸ values, with the covariance across iterations that warm starts need.
    The default method is predicted as `Exact()`, whose fixed point it shares, and block by
    block where it keeps variances per block.

    >>> import vampjax as vj
    >>> x = jnp.zeros(4096).at[::32].set(1.0)
    >>> se = state_evolution(vj.fijl(0, 4096, 0.3, 10), x, vj.soft_threshold(), 1e-4, num_iters=5)
    >>> bool(se.nmse[-1] < se.nmse[0] / 10)
    True
    """
    check_operator(A)
    x = checked_array("x", x, A.input_shape, "input_shape")
    if not is_traced(x) and not (np.isfinite(x).all() and np.any(x)):
        raise ValueError("x must be finite and not all zero, since errors are measured against it")
    if A.complex_input:
        x = x.astype(jnp.promote_types(x.dtype, jnp.complex64))
    jax.eval_shape(Operator.__call__, A, x)
    check_variance("noise_var", noise_var)
    is_default = method is None or isinstance(method, Auto)
    method = Exact() if method is None or is_default else method
    check_method(method)
    if getattr(method, "memory", "full") != "full":
        raise ValueError('a warm start with memory="single" has no state evolution: use "full"')
    check_count("num_iters", num_iters)
    samples = min(-(-_SAMPLED_VALUES // x.size), _MAX_SAMPLES) if samples is None else samples
    check_count("samples", samples)
    arguments = as_denoiser(denoiser), jnp.asarray(noise_var, x.real.dtype)
    key = as_key(0 if key is None else key)
    if is_default and usable_partition(A, denoiser) is not None:
        v_ab, v_ba, nmse = evolve_blocks(A, x, *arguments, key, num_iters, samples)
        result = StateEvolution(v_ab, v_ba, nmse, jnp.zeros(num_iters, jnp.int32))
    else:
        result = _evolve(A, x, *arguments, key, method, num_iters, samples)
    if not is_traced(result) and not np.isfinite(result.nmse).all():
        first = np.argmin(np.isfinite(result.nmse)) + 1
        raise ValueError(
            f"the prediction is not finite from iteration {first}: "
            "the operator or the denoiser returns NaN, or this method breaks down there"
        )
    return result


@jax.jit(static_argnums=(5, 6, 7))
def _evolve(
    A: Operator,
    x: Array,
    denoiser: Denoiser,
    noise_var: Array,
    key: Array,
    method: Method,
    num_iters: int,
    samples: int,
) -> StateEvolution:
    gain_key, node_key, method_key, probe_key, noise_key = jax.random.split(key, 5)
    flat = Flat.of(A, x)
    flat = flat.replace(gain=inspect(flat, gain_key).gain)
    limit = Limit.of(flat, node_key, num_iters)
    unit = root_mean_square(flatten(x))
    signal, (x_parts, y_parts) = flatten(x) / unit, flat.parts
    problem = Problem(limit, signal[:0], noise_var, jnp.asarray(True))
    v_w = jnp.maximum(
        noise_var / y_parts / (flat.gain * unit) ** 2, problem.rounding_var / problem.rate
    )
    # With x moved to the origin, y is the noise and every estimate is its own error.
    problem = problem.replace(y=limit.noise(v_w), noise_var=v_w)
    probes = jax.vmap(lambda key: sign_probe(key, x))(jax.random.split(probe_key, samples))
    count = samples * signal.size

    def iterate(loop: _Loop, key: Array) -> tuple[_Loop, StateEvolution]:
        t, q = loop.feedback.iteration, loop.feedback.x_ba
        q_basis, coordinates = _extend(loop.q_basis, q.ravel() / math.sqrt(count), t)
        feedback = loop.feedback._replace(x_ba=limit.error(coordinates))
        state, message = method.step(problem, loop.method, feedback)

        # In the limit h ⊥ q. Rounding in a long CG run's γ_A would leave some q in h, which then
        # passes for fresh noise and predicts too small an error.
        change = message.x_ab - feedback.x_ba
        overlaps = (jnp.sum(vector * feedback.x_ba) for vector in (message.x_ab, change))
        h = message.x_ab - ratio(*overlaps) * change
        h_basis, coordinates = _extend(loop.h_basis, h / math.sqrt(limit.columns), t)
        white = loop.white.at[t].set(jax.random.normal(key, (count,), signal.dtype))
        noisy = signal + jnp.matmul(coordinates, white, precision="highest").reshape(q.shape)
        v_ab = jnp.sum(coordinates**2) * x_parts * unit**2

        def block_b(sample: tuple[Array, Array]) -> tuple[Array, Array]:
            estimate, divergence = denoise(
                denoiser, unflatten(sample[0] * unit, x.shape), v_ab, sample[1]
            )
            return flatten(estimate) / unit, divergence

        estimates, divergences = lax.map(block_b, (noisy, probes))
        x_ba, _ = extrinsic(noisy, estimates, jnp.mean(divergences))
        feedback = loop.feedback._replace(iteration=t + 1, x_ba=x_ba - signal)
        v_ba, nmse = jnp.mean(q**2) * x_parts * unit**2, jnp.mean((estimates - signal) ** 2)
        record = StateEvolution(v_ab, v_ba, nmse, jnp.asarray(message.steps, jnp.int32))
        return _Loop(state, feedback, q_basis, h_basis, white), record

    zero = jnp.zeros_like(v_w)
    start = _Loop(
        method.init(problem, method_key, num_iters),
        Feedback(jnp.zeros((), jnp.int32), jnp.tile(-signal, (samples, 1)), zero, zero, zero),
        *(jnp.zeros((num_iters, size), signal.dtype) for size in (count, problem.y.size, count)),
    )
    return lax.scan(iterate, start, jax.random.split(noise_key, num_iters))[1]
