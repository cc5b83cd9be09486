"""`solve`: check the arguments, run the method, and warn about a result that is not ok."""

import math
import warnings
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax import interrupts
from vampjax.arguments import as_key, check_count, check_number, is_traced
from vampjax.default.auto import Auto
from vampjax.denoisers.bounds import Bounded
from vampjax.denoisers.divergence import Denoiser, as_denoiser
from vampjax.dispatch import Given, run
from vampjax.driver import Call
from vampjax.linear.base import Method, check_method
from vampjax.noise import passes
from vampjax.noise.arguments import checked_detector, checked_noise_var
from vampjax.noise.model import Noise
from vampjax.operators.base import Operator, check_operator, checked_array, with_field
from vampjax.progress import Listener, watching
from vampjax.solution import Solution, SolveWarning, Status

_MAX_ITERS, _TOL = 100, 1e-3
# With x0. Fresh noise makes the last 0.1 dB as slow to gain as ever.
_WARM_TOL = 0.05


def solve(
    A: Operator,
    y: Any,
    denoiser: Denoiser,
    noise_var: Array | float | None = None,
    method: Method | None = None,
    max_iters: int = _MAX_ITERS,
    tol: float | None = None,
    key: Array | int | None = None,
    truth: Any = None,
    *,
    progress: bool | Listener = False,
    noise: Noise | None = None,
    fit_offset: bool = False,
    x0: Any = None,
) -> Solution:
    """Recover x from y = Ax + w, alternating a linear estimate with `denoiser`.

    Args:
        A: an operator, from `as_operator` or ready-made. Its scale does not matter.
        y: the measurements, of shape `A.output_shape`. Their precision is the solve's. The default
            method leaves out the masked entries of a `numpy.ma` array.
        denoiser: a JAX function `(noisy, variance) -> estimate`, such as `dncnn()`.
        noise_var: σ², the mean of |w|² per entry of y: one number, or an array like y in which
            `inf` marks a missing entry. `None` learns one number, which for a named `method` takes
            a default solve first.
        method: how the linear estimate is made. `None` is `Auto()`.
        max_iters: the most iterations of one run. Noise that is not white can take a few runs.
        tol: stop when an iteration's squared step is under `tol` times the estimated squared
            error. 0 runs all `max_iters`. `None` is 0.001, or 0.05 from `x0`.
        key: seeds the random probes.
        truth: the true signal. It fills `history.nmse` and steers nothing.
        progress: `True` shows a bar; a function is called with `(iteration, estimated_mse)`.
        noise: `poisson(...)` or `clipped(...)`, where y is not simply Ax + w.
        fit_offset: whether y holds an unknown constant, which is then found as `sol.offset`.
        x0: where to start: the `x` of an earlier solve, such as the last frame of a scene.
            One that proves to be no solution, such as a back-projection, is dropped.

    >>> import vampjax as vj
    >>> x = jnp.zeros(4096).at[::32].set(1.0)
    >>> A = vj.fijl(0, x.shape, rate=0.3, condition_number=100)
    >>> y, _ = vj.measure(1, A, x, snr_db=40)
    >>> sol = vj.solve(A, y, vj.soft_threshold())
    >>> bool(sol.ok), bool(jnp.abs(sol.x - x).max() < 0.1)
    (True, True)
    """
    check_operator(A)
    method = Auto() if method is None else method
    check_method(method)
    if not isinstance(method, Auto):
        _refuse_extras(noise_var, noise, fit_offset, x0)
    is_masked = None
    if np.ma.is_masked(y) and isinstance(method, Auto):
        y, is_masked = y.filled(0), jnp.asarray(y.mask)
    y = _checked_measurements(A, y)
    denoiser = as_denoiser(denoiser)
    check_count("max_iters", max_iters)
    cold_tol = _as_real(_TOL, y) if tol is None and x0 is not None else None
    tol = (_TOL if x0 is None else _WARM_TOL) if tol is None else tol
    check_number("tol", tol, "finite, 0 or more", lambda value: 0 <= value < math.inf)
    key = as_key(0 if key is None else key)
    if truth is not None:
        truth = checked_array("truth", truth, A.input_shape, "input_shape")
    if x0 is not None:
        x0 = _checked_start(A, y, x0)
    if noise_var is not None:
        noise_var = checked_noise_var(noise_var, y)

    given = Given(A, y, is_masked, noise_var)
    detector = checked_detector(given, noise, fit_offset)
    call = Call(denoiser, _as_real(tol, y), key, truth, np.int32(max_iters), x0, cold_tol=cold_tol)
    if progress and is_traced(given, detector, call):
        raise ValueError("progress needs an eager call: leave it out under jax.jit and jax.vmap")
    if noise_var is None and not isinstance(method, Auto):
        plain = call._replace(tol=_as_real(_TOL, y), truth=None, max_iters=np.int32(_MAX_ITERS))
        with interrupts.noticed():
            given = given._replace(noise_var=run(given, plain, Auto(), _MAX_ITERS).noise_var)

    with interrupts.noticed(), watching(progress, max_iters):
        if detector is None:
            solution = run(given, call, method, max_iters)
        else:
            solution = passes.solve(detector, call, cast(Auto, method), max_iters)
    if noise_var is not None and noise is None:
        solution = solution.replace(noise_var=noise_var)
    if isinstance(denoiser, Bounded):
        # Changes of unit and running means can round past a limit.
        solution = solution.replace(x=denoiser.clip(solution.x))
    if not is_traced(solution) and int(solution.status) > Status.MAX_ITERS:
        if int(solution.status) == Status.NONFINITE_MEASUREMENTS:
            raise ValueError(solution.message)
        warnings.warn(solution.message, SolveWarning, stacklevel=2)
    return solution


def _as_real(value: Any, like: Array) -> Array:
    """NumPy converts a number without compiling anything."""
    real = jnp.finfo(like.dtype).dtype
    return value.astype(real) if isinstance(value, Array) else cast(Array, real.type(value))


def _refuse_extras(noise_var: Any, noise: Noise | None, fit_offset: bool, x0: Any) -> None:
    extras = {
        "a noise_var per entry": np.ndim(noise_var) > 0,
        "noise": noise is not None,
        "fit_offset": fit_offset,
        "x0": x0 is not None,
    }
    for name, is_used in extras.items():
        if is_used:
            raise ValueError(f"{name} needs the default method: leave method out")


def _checked_start(A: Operator, y: Array, given: Any) -> Array:
    x0 = checked_array(
        "x0", given.x if isinstance(given, Solution) else given, A.input_shape, "input_shape"
    )
    is_complex = A.complex_input or (A.is_real and jnp.iscomplexobj(y))
    if jnp.iscomplexobj(x0) and not is_complex:
        raise ValueError("x0 is complex but the signal is real: check that they belong together")
    if not is_traced(x0) and not np.isfinite(x0).all():
        raise ValueError("x0 holds NaN or Inf: leave it out, or fill those entries")
    return with_field(x0, is_complex, y)


def _checked_measurements(A: Operator, given: Any) -> Array:
    y = checked_array("y", given, A.output_shape, "output_shape")
    if not is_traced(y) and not np.asarray(y).any() and np.asarray(given).any():
        raise ValueError(f"y is too small for {y.dtype}, and rounds to 0: rescale it")
    if A.complex_output and not jnp.iscomplexobj(y):
        y = y.astype(jnp.promote_types(y.dtype, jnp.complex64))
    if A.complex_input and not A.complex_output and jnp.iscomplexobj(y):
        raise ValueError(
            "y is complex but A gives real measurements: check that they belong together"
        )
    return y
