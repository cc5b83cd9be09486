"""Compare the gradient of a solve's squared error with finite differences."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from support.problems import imaging_operator, load_image, smooth_phase, sparse_signal
from support.results import print_table

import vampjax as vj

SIZE, SIDE, SNR_DB, SEEDS = 4096, 64, 30, range(10, 15)


class Case(NamedTuple):
    kind: str
    denoiser: Callable[[jax.Array], Callable]  # of a factor on its parameter
    has_parameter: bool = False
    step: float = 0.003


CASES = {
    "bernoulli_gaussian": Case("sparse", lambda f: vj.bernoulli_gaussian(0.05 * f), True),
    "complex": Case("complex", lambda f: vj.bernoulli_gaussian(0.05 * f), True),
    "sparse": Case("sparse", lambda _: vj.sparse()),
    "threshold": Case("sparse", lambda f: vj.soft_threshold(1.5 * f), True, 0.05),
    "sure": Case("sparse", lambda _: vj.soft_threshold(), step=0.05),
    "fijl": Case("fijl", lambda _: vj.dncnn()),
    "blur": Case("blur", lambda _: vj.dncnn()),
    "inpainting": Case("inpainting", lambda _: vj.dncnn()),
    "fourier": Case("single coil", lambda _: vj.wavelet()),
}


def draw(kind: str, seed: int) -> tuple[vj.Operator, np.ndarray]:
    if kind in ("sparse", "complex"):
        x = sparse_signal(SIZE, 0.05, seed)
        x = x * smooth_phase(SIDE, seed).ravel() if kind == "complex" else x
        return vj.fijl(seed, SIZE, 0.3, 10), x
    image = load_image(Path(vj.__file__).parent / "data" / "camera.png")
    x = image.reshape(SIDE, 512 // SIDE, SIDE, -1).mean((1, 3))
    if kind == "fijl":
        return vj.fijl(seed, x.shape, 0.3, 10), x
    x = x * smooth_phase(SIDE, seed) if kind == "single coil" else x
    return imaging_operator(kind, SIDE, seed), x


def weighted(A: vj.Operator, weights: jax.Array, x: jax.Array) -> jax.Array:
    return weights * A(x)


def errors(case: Case, seed: int) -> np.ndarray:
    """Relative ones, by the noise's amplitude, a tilt of the rows' gains, and the parameter."""
    A, x = draw(case.kind, seed)
    y, noise_var = vj.measure(seed, A, x, SNR_DB)
    noise, tilt = y - A(x), np.linspace(0, 1, y.size, dtype="f4").reshape(y.shape)

    def loss(t: jax.Array) -> jax.Array:
        dtype = x.dtype if A.complex_input else None
        B = vj.as_operator(Partial(weighted, A, 1 + t[1] * tilt), x.shape, dtype=dtype)
        given = noise_var if seed % 2 else None
        sol = vj.solve(B, B(x) + (1 + t[0]) * noise, case.denoiser(1 + t[2]), given, tol=1e-6)
        return jnp.sum(jnp.abs(sol.x - x) ** 2)

    def slope(direction: np.ndarray) -> float:
        """The median passes over a jump."""
        values = [loss(k * case.step * direction) for k in range(-2, 3)]
        return float(np.median(np.diff(values))) / case.step

    slopes = np.array([slope(t) for t in np.eye(3, dtype="f4")[: 2 + case.has_parameter]])
    return np.abs(jax.grad(loss)(jnp.zeros(3))[: len(slopes)] / slopes - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", vj.SolveWarning)
    rows = []
    for name in names:
        found = np.array([errors(CASES[name], seed) for seed in SEEDS])
        cells = [f"{np.median(column):.1%} ({column.max():.1%})" for column in found.T]
        rows.append([name, *cells, ""][:4])
    print_table(["case", "by y", "by A", "by the denoiser"], rows)


if __name__ == "__main__":
    main()
