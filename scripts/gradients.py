"""Compare the derivative of a solve's squared error with finite differences."""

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

SIZE, SIDE, SNR_DB = 4096, 64, 30
# A slope spans enough steps to rise above the solve's jitter. Their median passes over its jumps.
STEPS, SPAN = np.linspace(-0.05, 0.05, 21), 3


class Case(NamedTuple):
    kind: str
    denoiser: Callable[[jax.Array], Callable]  # of a factor on its parameter
    has_parameter: bool = False

    @property
    def is_image(self) -> bool:
        return self.kind != "sparse"


CASES = {
    "bernoulli_gaussian": Case("sparse", lambda f: vj.bernoulli_gaussian(0.02 * f), True),
    "sparse": Case("sparse", lambda _: vj.sparse()),
    "threshold": Case("sparse", lambda f: vj.soft_threshold(2 * f), True),
    "sure": Case("sparse", lambda _: vj.soft_threshold()),
    "fijl": Case("fijl", lambda _: vj.dncnn()),
    "blur": Case("blur", lambda _: vj.dncnn()),
    "fourier": Case("single coil", lambda _: vj.wavelet()),
}


def draw(kind: str, seed: int) -> tuple[vj.Operator, np.ndarray]:
    if kind == "sparse":
        return vj.fijl(seed, SIZE, 0.3, 10), sparse_signal(SIZE, 0.05, seed)
    image = load_image(Path(vj.__file__).parent / "data" / "camera.png")
    x = image.reshape(SIDE, 512 // SIDE, SIDE, -1).mean((1, 3))
    if kind == "fijl":
        return vj.fijl(seed, x.shape, 0.3, 10), x
    x = x * smooth_phase(SIDE, seed) if kind == "single coil" else x
    return imaging_operator(kind, SIDE, seed), x


def weighted(A: vj.Operator, weights: jax.Array, x: jax.Array) -> jax.Array:
    return weights * A(x)


def squared_error(case: Case, seed: int) -> Callable[[jax.Array], jax.Array]:
    """As a function of the three changes."""
    A, x = draw(case.kind, seed)
    y, _ = vj.measure(seed, A, x, SNR_DB)
    noise, tilt = y - A(x), np.linspace(0, 1, y.size, dtype="f4").reshape(y.shape)

    # A net's iterates never stop jittering.
    tol = 1e-3 if getattr(case.denoiser(1.0), "is_trained", False) else 1e-6

    def loss(t: jax.Array) -> jax.Array:
        dtype = x.dtype if A.complex_input else None
        B = vj.as_operator(Partial(weighted, A, 1 + t[1] * tilt), x.shape, dtype=dtype)
        sol = vj.solve(B, B(x) + (1 + t[0]) * noise, case.denoiser(1 + t[2]), tol=tol)
        return jnp.sum(jnp.abs(sol.x - x) ** 2)

    return loss


def errors(case: Case, seed: int) -> np.ndarray:
    """By the noise's amplitude, a tilt of the rows' gains, and the parameter.

    Each row has the relative difference, and the finite differences' own interquartile range.
    """
    loss = squared_error(case, seed)

    def compared(direction: np.ndarray) -> tuple[float, float]:
        values = np.array([loss(float(step) * direction) for step in STEPS])
        slopes = (values[SPAN:] - values[:-SPAN]) / (STEPS[SPAN] - STEPS[0])
        low, median, high = np.quantile(slopes, (0.25, 0.5, 0.75))
        found = jax.jvp(loss, (0 * direction,), (direction,))[1]
        return abs(found / median - 1), abs((high - low) / median)

    return np.array([compared(t) for t in np.eye(3, dtype="f4")[: 2 + case.has_parameter]])


def summary(found: np.ndarray) -> str:
    """The median and the worst of the differences that were found, and how many were not."""
    differences = found[:, 0]
    worst, spread = found[np.nanargmax(differences)]
    text = f"{np.nanmedian(differences):.1%} ({worst:.1%}, range {spread:.0%})"
    lost = np.isnan(differences).sum()
    return f"{text}, and {lost} NaN" if lost else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", vj.SolveWarning)
    rows = []
    for name in names:
        seeds = range(30, 35 if CASES[name].is_image else 40)
        found = np.array([errors(CASES[name], seed) for seed in seeds])
        rows.append([name, *map(summary, found.swapaxes(0, 1)), ""][:4])
    print_table(["case", "by y", "by A", "by the denoiser"], rows)


if __name__ == "__main__":
    main()
