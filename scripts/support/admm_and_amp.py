"""Plug-and-play ADMM and D-AMP, as baselines that share vampjax's operators and denoisers."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser, denoise, sign_probe


def _psnr(estimate: Array, truth: Array) -> Array:
    return -10 * jnp.log10(jnp.mean(jnp.abs(estimate - truth) ** 2))


def admm_penalty(relative: float, sigma: ArrayLike, noise_var: float) -> ArrayLike:
    """The penalty that is `relative` times v_w/σ², for σ out of 255."""
    return relative * float(noise_var) * (255 / sigma) ** 2


@jax.jit(static_argnames=("iterations", "cg_steps"))
def pnp_admm(
    A: vj.Operator,
    y: Array,
    denoiser: Denoiser,
    sigma: ArrayLike,
    penalty: ArrayLike,
    truth: Array,
    iterations: int,
    cg_steps: int,
) -> Array:
    """PSNR per iteration, for data term |Ax − y|²/2 and a denoiser at noise level `sigma`.

    `sigma` and `penalty` are numbers, or one for each iteration.
    """

    def step(state: tuple[Array, ...], setting: list[Array]) -> tuple[tuple[Array, ...], Array]:
        (x, v, u), (sigma, penalty) = state, setting

        def normal(x: Array) -> Array:
            return A.adjoint(A(x)) + penalty * x

        x, _ = jax.scipy.sparse.linalg.cg(
            normal, back + penalty * (v - u), x, maxiter=cg_steps, tol=1e-6
        )
        v = denoiser(x + u, sigma**2)
        return (x, v, u + x - v), _psnr(v, truth)

    back, ones = A.adjoint(y), A(jnp.ones(A.input_shape))
    # The best constant, which is also where vampjax starts.
    level = jnp.vdot(ones, y) / jnp.vdot(ones, ones)
    start = jnp.full_like(back, level if A.complex_input else level.real)
    settings = [jnp.broadcast_to(values, iterations) for values in (sigma, penalty)]
    return lax.scan(step, (start, start, jnp.zeros_like(back)), settings)[1]


@jax.jit(static_argnames="iterations")
def d_amp(
    A: vj.Operator, y: Array, denoiser: Denoiser, damping: float, truth: Array, iterations: int
) -> Array:
    """PSNR per iteration of D-AMP, for tr(AAᵀ) = N. A `damping` of 1 is the plain algorithm."""
    probe = sign_probe(jax.random.key(0), truth)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], Array]:
        x, z, divergence = state
        z = damping * (y - A(x) + z * divergence * x.size / y.size) + (1 - damping) * z
        estimate, divergence = denoise(denoiser, x + A.adjoint(z), jnp.mean(z**2), probe)
        return (damping * estimate + (1 - damping) * x, z, divergence), _psnr(estimate, truth)

    return lax.scan(step, (jnp.zeros_like(truth), y, jnp.zeros(())), length=iterations)[1]
