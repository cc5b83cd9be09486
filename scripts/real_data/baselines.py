"""The tools that the real scans are compared with, each with its weight tuned on the reference."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from real_data.scans import Scan
from support.tuning import climb

import vampjax as vj

_WEIGHTS = tuple(10 ** np.arange(-6, 1.1, 0.5))
_BART_WEIGHTS = tuple(0.0069 * 2.0 ** np.arange(-4, 5))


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


def bart(kspace: np.ndarray, maps: np.ndarray, weight: float) -> np.ndarray:
    """`bart pics` with an l1-wavelet penalty, for arrays of shape (coils, height, width)."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (("kspace", kspace), ("maps", maps)):
            array = np.moveaxis(array, 0, -1)[None].astype(np.complex64)
            Path(folder, f"{name}.hdr").write_text(
                f"# Dimensions\n{' '.join(map(str, array.shape))}\n"
            )
            array.ravel("F").tofile(Path(folder, f"{name}.cfl"))
        command = ["bart", "pics", "-S", "-i100", "-R", f"W:6:0:{weight}", "kspace", "maps", "x"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(maps.shape[1:], order="F")


def tuned_peer(scan: Scan, sign: int) -> tuple[str, np.ndarray]:
    """BART for MRI where it is installed, and else TV, at the highest `sign` × score."""
    has_bart = scan.kspace is not None and shutil.which("bart") is not None
    weights, pictures = _BART_WEIGHTS if has_bart else _WEIGHTS, {}

    def score(weight: float) -> float:
        x = bart(*scan.kspace, weight) if has_bart else total_variation(scan.A, scan.y, weight)
        pictures[weight] = np.asarray(x)
        return sign * scan.score(pictures[weight])

    scores = climb(score, [weights], [(weights[len(weights) // 2],)])
    return "BART l1-wavelet" if has_bart else "TV", pictures[max(scores, key=scores.get)[0]]
