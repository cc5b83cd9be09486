"""A denoiser's estimate together with its divergence γ_B, the mean diagonal of its Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.arguments import as_inexact, as_pytree

Denoiser = Callable[[Array, Array], Array]


def as_denoiser(denoiser: Any) -> Denoiser:
    if not callable(denoiser):
        raise ValueError(
            "denoiser must be a function (noisy, variance) -> estimate, such as vampjax.dncnn(); "
            f"got {type(denoiser).__name__}"
        )
    if getattr(denoiser, "__module__", "").startswith("vampjax.") and hasattr(denoiser, "__code__"):
        raise ValueError(f"denoiser must be built first: pass {denoiser.__name__}(...)")
    return as_pytree(denoiser)


def noisy_and_variance(noisy: Any, variance: Any) -> tuple[Array, Array]:
    """A denoiser's arguments as arrays, with the variance one number or of `noisy`'s shape."""
    noisy = as_inexact("noisy", noisy)
    variance = jnp.asarray(variance, noisy.real.dtype)
    if variance.size == 1:
        return noisy, variance.reshape(())
    is_per_pixel = noisy.ndim == 3 and variance.shape == noisy.shape[:2]
    try:
        return noisy, jnp.broadcast_to(
            variance[..., None] if is_per_pixel else variance, noisy.shape
        )
    except ValueError:
        raise ValueError(
            f"variance has shape {variance.shape}; it must be one number, "
            f"or a map of the signal's shape {noisy.shape}"
        ) from None


def sign_probe(key: Array, like: Array) -> Array:
    """Random ±1 in every real and every imaginary part."""
    parts = jax.random.rademacher(key, (1 + jnp.iscomplexobj(like), *like.shape), like.real.dtype)
    return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts[0]


def _along(probe: Array, response: Array) -> Array:
    return (probe.conj() * response).real / (1 + jnp.iscomplexobj(probe))


def _jvp_slopes(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    estimate, response = jax.jvp(lambda values: denoiser(values, variance), (noisy,), (probe,))
    return estimate, _along(probe, response)


def jvp_divergence(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    estimate, slopes = _jvp_slopes(denoiser, noisy, variance, probe)
    return estimate, jnp.mean(slopes)


def _finite_difference_slopes(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    """The paper's black-box estimate, with a step of a tenth of the noise's standard deviation."""
    size = jnp.mean(jnp.abs(noisy))
    step = 0.1 * jnp.minimum(jnp.sqrt(variance), size) + 4 * jnp.finfo(size.dtype).eps * size
    step = jnp.where(step > 0, step, 0.1 * jnp.sqrt(variance))
    estimate = denoiser(noisy, variance)
    return estimate, _along(probe, denoiser(noisy + step * probe, variance) - estimate) / step


def finite_difference_divergence(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    estimate, slopes = _finite_difference_slopes(denoiser, noisy, variance, probe)
    return estimate, jnp.mean(slopes)


def _checked(estimate: Any, noisy: Array) -> Array:
    if getattr(estimate, "shape", None) != noisy.shape:
        got = getattr(estimate, "shape", type(estimate).__name__)
        raise ValueError(f"denoiser must return one array of shape {noisy.shape}; got {got}")
    if jnp.iscomplexobj(estimate) and not jnp.iscomplexobj(noisy):
        raise ValueError("denoiser returned complex values for a real signal: take .real")
    return estimate.astype(noisy.dtype)


def estimate_only(denoiser: Denoiser, noisy: Array, variance: Array) -> Array:
    """Call the denoiser, with errors that name what is wrong with it."""
    try:
        return _checked(denoiser(noisy, variance), noisy)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "denoiser cannot be traced by JAX: wrap NumPy code with vampjax.host_denoiser"
        ) from error


def with_slopes(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    """The estimate and a draw of its Jacobian's diagonal, by `jax.jvp` or a finite difference."""
    plain = functools.partial(estimate_only, denoiser)
    jax.eval_shape(plain, noisy, variance)
    try:
        # A custom_vjp rule only refuses forward mode when it is lowered, so look for its trace.
        traced = jax.make_jaxpr(lambda *args: _jvp_slopes(plain, *args))(noisy, variance, probe)
        has_derivative = "custom_lin" not in str(traced)
    except (TypeError, ValueError, NotImplementedError):
        has_derivative = False
    estimator = _jvp_slopes if has_derivative else _finite_difference_slopes
    return estimator(plain, noisy, variance, probe)


def denoise(denoiser: Denoiser, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
    """The estimate and its divergence, by its own `with_divergence` if the denoiser has one."""
    if hasattr(denoiser, "with_divergence"):
        estimate, divergence = denoiser.with_divergence(noisy, variance, probe)
        return _checked(estimate, noisy), jnp.asarray(divergence, noisy.real.dtype)
    estimate, slopes = with_slopes(denoiser, noisy, variance, probe)
    return estimate, jnp.mean(slopes)


def inside_unit(divergence: Array) -> Array:
    return jnp.clip(divergence, 1e-5, 1 - 1e-3)


def extrinsic(noisy: Array, estimate: Array, divergence: Array) -> tuple[Array, Array]:
    """Return x_BA = (estimate − γ_B·noisy)/(1 − γ_B), and γ_B clipped to (0, 1) for variances.

    x_BA is free of the input's error for any γ_B but 1, so only that value is avoided.
    """
    margin = jnp.where(jnp.abs(1 - divergence) < 1e-3, 1e-3, 1 - divergence)
    return noisy + (estimate - noisy) / margin, inside_unit(divergence)
