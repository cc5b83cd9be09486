"""The tools that the real scans are compared with, each with its weight tuned on the reference."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from real_data import bart
from real_data.scans import Scan
from support.tuning import climb

import vampjax as vj

_WEIGHTS = tuple(10 ** np.arange(-6, 1.1, 0.5))


def _gradient(image: Array) -> Array:
    return jnp.stack(
        [jnp.diff(image, axis=a, append=jnp.take(image, jnp.array([-1]), a)) for a in (0, 1)]
    )


@jax.jit
def total_variation(A: vj.Operator, y: Array, weight: float) -> Array:
    """Isotropic TV by ADMM. `weight` is in units of x's size times A's mean squared gain."""
    back = A.adjoint(y)
    gain = jnp.mean(jnp.abs(A.adjoint(jax.random.normal(jax.random.key(0), y.shape, y.dtype))) ** 2)
    x = back * jnp.sum(jnp.abs(back) ** 2) / jnp.sum(jnp.abs(A(back)) ** 2)
    threshold, penalty = 0.1 * jnp.sqrt(jnp.mean(jnp.abs(x) ** 2)), 10 * weight * gain

    def divergence(field: Array) -> Array:
        return jax.linear_transpose(_gradient, x)(field)[0]

    def normal(x: Array) -> Array:
        return A.adjoint(A(x)) + penalty * divergence(_gradient(x))

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, edges, dual = state
        right = back + penalty * divergence(edges - dual)
        x, _ = jax.scipy.sparse.linalg.cg(normal, right, x, tol=0, maxiter=6)
        noisy = _gradient(x) + dual
        size = jnp.maximum(jnp.linalg.norm(noisy, axis=0), threshold)
        return x, noisy * (1 - threshold / size), noisy * threshold / size

    return lax.fori_loop(0, 80, step, (x, 0 * _gradient(x), 0 * _gradient(x)))[0]


def tuned_peer(scan: Scan, sign: int) -> tuple[str, np.ndarray]:
    """BART for MRI where it is installed, and else TV, at the highest `sign` × score."""
    has_bart = scan.kspace is not None and bart.has_bart()
    weights, pictures = bart.WEIGHTS if has_bart else _WEIGHTS, {}

    def score(weight: float) -> float:
        if has_bart:
            pictures[weight] = bart.on_grid(*scan.kspace, weight)
        else:
            pictures[weight] = np.asarray(total_variation(scan.A, scan.y, weight))
        return sign * scan.score(pictures[weight])

    scores = climb(score, [weights], [(weights[len(weights) // 2],)])
    return bart.BART if has_bart else "TV", pictures[max(scores, key=scores.get)[0]]
