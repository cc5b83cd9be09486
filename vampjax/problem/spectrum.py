"""What products with A and Aᵀ reveal about the eigenvalues λ of Φ = AAᵀ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax import lapack
from vampjax.operators.flat import LinearMap, Products, ratio


class Lanczos(NamedTuple):
    """Golub–Kahan bidiagonalisation, which keeps small eigenvalues accurate in float32."""

    left: Array
    right: Array  # of length α, which spares the signal's side a pass through memory
    beta: Array
    alpha: Array


def lanczos_step(A: Products, state: Lanczos) -> Lanczos:
    """The next state, whose α is the diagonal entry and whose β the entry below it."""
    right = A.adjoint(state.left) - ratio(state.beta, state.alpha) * state.right
    alpha = jnp.linalg.norm(right)
    left = A(right) * ratio(1, alpha) - alpha * state.left
    beta = jnp.linalg.norm(left)
    return Lanczos(left * ratio(1, beta), right, beta, alpha)


class Quadrature(NamedTuple):
    """Σ weights · f(nodes) approximates tr f(Φ)/M."""

    nodes: Array
    weights: Array


def gauss_quadrature(A: LinearMap, key: Array, count: int) -> Quadrature:
    """The rule from `count` Lanczos steps on a random vector."""

    def step(state: Lanczos, _: None) -> tuple[Lanczos, tuple[Array, Array]]:
        state = lanczos_step(A, state)
        return state, (state.alpha, state.beta)

    probe = A.probe(key)
    right = jnp.zeros_like(jax.eval_shape(A.adjoint, probe))
    start = Lanczos(probe, right, *jnp.zeros(2, probe.dtype))
    _, (alphas, betas) = lax.scan(step, start, length=count)
    vectors, values = lapack.svd(jnp.diag(alphas) + jnp.diag(betas[:-1], -1))
    nodes, weights = values**2, vectors[0] ** 2
    # Once Lanczos has exhausted the spectrum it adds weightless nodes, where polynomials overflow.
    is_empty = weights < 1e3 * jnp.finfo(weights.dtype).eps ** 2
    return Quadrature(
        jnp.where(is_empty, nodes[jnp.argmax(weights)], nodes), jnp.where(is_empty, 0, weights)
    )


def bulk_gain(A: LinearMap, key: Array) -> Array:
    """tr Φ/N, without the excess of the few eigenvalues that tower over the rest.

    One huge column, or masks with a non-zero mean, leave the rest far below the plain mean.
    """
    nodes, weights = gauss_quadrature(A, key, 16)
    order = jnp.argsort(-nodes)
    # One eigenvalue's weight is a χ² draw over M, so a few can reach 10/M.
    is_bulk = jnp.cumsum(weights[order]) > min(max(0.005, 10 / A.rows), 0.5)
    top = nodes[order][jnp.argmax(is_bulk)]
    whole, bulk = (jnp.sum(weights * jnp.minimum(nodes, cut)) for cut in (jnp.inf, 4 * top))
    # With most rows dead or repeated, those few are all there is.
    return jnp.where(bulk > 1e-8 * whole, bulk, whole) * A.rows / A.columns


def spectral_moments(A: LinearMap, key: Array, count: int, probes: int) -> tuple[Array, Array]:
    """Monte Carlo estimates of χⱼ/sʲ for j < `count`, where χⱼ = tr Φʲ/N, and the unit s.

    s is close to the largest eigenvalue, which keeps every moment inside the range of a float.
    """

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        back = A.adjoint(vector)
        image = A(back)
        growth = jnp.linalg.norm(image)
        return image * ratio(1, growth), jnp.stack([jnp.sum(back**2), growth])

    def run(key: Array) -> Array:
        return lax.scan(step, A.probe(key), length=(count + 1) // 2)[1]

    rayleigh, growth = jnp.moveaxis(lax.map(run, jax.random.split(key, probes)), -1, 0)
    unit = jnp.max(growth)
    even = jnp.cumprod(
        jnp.pad((growth[:, :-1] / unit) ** 2, [(0, 0), (1, 0)], constant_values=1), 1
    )
    moments = jnp.stack([even, even * rayleigh / unit], axis=-1).mean(0).ravel()
    return moments[:count] * A.rows / A.columns, unit
