"""`solve`: check the arguments, compile the driver, and warn about a result that is not ok."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax import driver
from vampjax.arguments import as_key, check_count, check_number, check_variance, is_traced
from vampjax.denoisers.divergence import Denoiser, as_denoiser
from vampjax.linear.auto import Auto
from vampjax.linear.base import Method, check_method
from vampjax.operators.base import Operator, check_operator, checked_array
from vampjax.progress import Listener, listening
from vampjax.solution import Solution, SolveWarning, Status

_MAX_ITERS, _TOL = 100, 1e-3
# From this size one problem keeps a CPU busy, and a batch would only wait for its slowest member.
_SEQUENTIAL_SIZE = 2**14


def solve(
    A: Operator,
    y: Any,
    denoiser: Denoiser,
    noise_var: Array | float | None = None,
    method: Method | None = None,
    max_iters: int = _MAX_ITERS,
    tol: float = _TOL,
    key: Array | int | None = None,
    truth: Any = None,
    *,
    progress: bool | Listener = False,
) -> Solution:
    """Recover x from y = Ax + w, alternating a linear estimate with `denoiser`.

    Args:
        A: an operator, from `as_operator` or ready-made. Its scale does not matter.
        y: the measurements, of shape `A.output_shape`. Their precision is the solve's.
        denoiser: a JAX function `(noisy, variance) -> estimate`, such as `dncnn()`.
        noise_var: the mean of |w|² per entry of y. `None` learns it, which for a named `method`
            takes a default solve first.
        method: how the linear estimate is made. `None` is `Auto()`.
        max_iters: the most iterations to run.
        tol: stop when an iteration's squared step is under `tol` times the estimated squared
            error. 0 runs all `max_iters`.
        key: seeds the random probes.
        truth: the true signal. It fills `history.nmse` and steers nothing.
        progress: `True` shows a bar; a function is called with `(iteration, estimated_mse)`.

    >>> import vampjax as vj
    >>> x = jnp.zeros(4096).at[::32].set(1.0)
    >>> A = vj.fijl(0, x.shape, rate=0.3, condition_number=100)
    >>> y, _ = vj.measure(1, A, x, snr_db=40)
    >>> sol = vj.solve(A, y, vj.soft_threshold())
    >>> bool(sol.ok), bool(jnp.abs(sol.x - x).max() < 0.1)
    (True, True)
    """
    check_operator(A)
    y = checked_array("y", y, A.output_shape, "output_shape")
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError(Status.NONFINITE_MEASUREMENTS.message)
    if A.complex_output and not jnp.iscomplexobj(y):
        y = y.astype(jnp.promote_types(y.dtype, jnp.complex64))
    if A.complex_input and not A.complex_output and jnp.iscomplexobj(y):
        raise ValueError(
            "y is complex but A gives real measurements: check that they belong together"
        )
    denoiser = as_denoiser(denoiser)
    method = Auto() if method is None else method
    check_method(method)
    check_count("max_iters", max_iters)
    check_number("tol", tol, "finite, 0 or more", lambda value: 0 <= value < math.inf)
    key = as_key(0 if key is None else key)
    if truth is not None:
        truth = checked_array("truth", truth, A.input_shape, "input_shape")
    if noise_var is not None:
        check_variance("noise_var", noise_var)
        noise_var = jnp.asarray(noise_var, y.real.dtype)
    elif not isinstance(method, Auto):
        default_tol = jnp.asarray(_TOL, y.real.dtype)
        noise_var = _run(
            A, y, denoiser, None, default_tol, key, None, None, Auto(), _MAX_ITERS
        ).noise_var

    arguments = (A, y, denoiser, noise_var, jnp.asarray(tol, y.real.dtype), key, truth)
    if progress:
        if is_traced(arguments):
            raise ValueError(
                "progress needs an eager call: leave it out under jax.jit and jax.vmap"
            )
        with listening(progress, max_iters) as listener:
            solution = jax.block_until_ready(_run(*arguments, listener, method, max_iters))
    else:
        solution = _run(*arguments, None, method, max_iters)
    if not is_traced(solution) and not solution.ok:
        warnings.warn(solution.message, SolveWarning, stacklevel=2)
    return solution


@jax.jit(static_argnums=(8, 9))
def _run(*arguments: Any) -> Solution:
    *arrays, method, max_iters = arguments
    run = functools.partial(driver.run, method=method, max_iters=max_iters)
    is_large = math.prod(arrays[0].input_shape) >= _SEQUENTIAL_SIZE
    if not (is_large and jax.default_backend() == "cpu" and jax.device_count() == 1):
        return run(*arrays)
    # A user's closures may hold batched values, which a batching rule must get as arguments.
    program, result = jax.make_jaxpr(run, return_shape=True)(*arrays)
    one_by_one = jax.custom_batching.sequential_vmap(
        lambda closed, leaves: jax.core.eval_jaxpr(program.jaxpr, closed, *leaves)
    )
    leaves = one_by_one(program.consts, jax.tree.leaves(arrays))
    return jax.tree.unflatten(jax.tree.structure(result), leaves)
