"""A denoiser's estimate together with its divergence γ_B, the mean diagonal of its Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.arguments import as_pytree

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


def sign_probe(key: Array, like: Array) -> Array:
    """Random ±1 in every real and every imaginary part."""
    parts = jax.random.rademacher(key, (1 + jnp.iscomplexobj(like), *like.shape), like.real.dtype)
    return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts[0]


def _along(probe: Array, response: Array) -> Array:
    return jnp.sum((probe.conj() * response).real) / (probe.size * (1 + jnp.iscomplexobj(probe)))


def jvp_divergence(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    estimate, response = jax.jvp(lambda values: denoiser(values, variance), (noisy,), (probe,))
    return estimate, _along(probe, response)


def finite_difference_divergence(
    denoiser: Denoiser, noisy: Array, variance: Array, probe: Array
) -> tuple[Array, Array]:
    """The paper's black-box estimate, with a step of a tenth of the noise's standard deviation."""
    size = jnp.mean(jnp.abs(noisy))
    step = 0.1 * jnp.minimum(jnp.sqrt(variance), size) + 4 * jnp.finfo(size.dtype).eps * size
    step = jnp.where(step > 0, step, 0.1 * jnp.sqrt(variance))
    estimate = denoiser(noisy, variance)
    return estimate, _along(probe, denoiser(noisy + step * probe, variance) - estimate) / step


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


def denoise(denoiser: Denoiser, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
    """Return the estimate and its divergence, by the best means that the denoiser allows.

    That is its own `with_divergence(noisy, variance, probe)`, else `jax.jvp` along `probe`,
    else a finite difference.
    """
    if hasattr(denoiser, "with_divergence"):
        estimate, divergence = denoiser.with_divergence(noisy, variance, probe)
        return _checked(estimate, noisy), jnp.asarray(divergence, noisy.real.dtype)
    plain = functools.partial(estimate_only, denoiser)
    jax.eval_shape(plain, noisy, variance)
    try:
        # A custom_vjp rule only refuses forward mode when it is lowered, so look for its trace.
        traced = jax.make_jaxpr(lambda *args: jvp_divergence(plain, *args))(noisy, variance, probe)
        has_derivative = "custom_lin" not in str(traced)
    except (TypeError, ValueError, NotImplementedError):
        has_derivative = False
    estimator = jvp_divergence if has_derivative else finite_difference_divergence
    return estimator(plain, noisy, variance, probe)


def extrinsic(noisy: Array, estimate: Array, divergence: Array) -> tuple[Array, Array]:
    """Return x_BA = (estimate − γ_B·noisy)/(1 − γ_B), and γ_B clipped to (0, 1) for variances.

    x_BA is free of the input's error for any γ_B but 1, so only that value is avoided.
    """
    margin = jnp.where(jnp.abs(1 - divergence) < 1e-3, 1e-3, 1 - divergence)
    return noisy + (estimate - noisy) / margin, jnp.clip(divergence, 1e-5, 1 - 1e-3)
