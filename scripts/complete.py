"""Solve with operators that see all of a picture well, and count the solves that are bad and ok.

The second stage tunes itself with rows left out, which is then a far harder problem than the whole.
Each result is held to a ridge regression, tuned on the true picture.
"""

import itertools
import warnings

import numpy as np
import scipy.fft
from jax import Array
from jax.tree_util import Partial
from support.problems import psnr
from support.results import print_table
from support.silence import TALLY, from_command_line, tally

import vampjax as vj

SNRS = 10, 20, 30, 40, 50
# The gains of each frame, from the frequencies as shares of the highest, and uniform draws.
ON_PIXELS = {
    "a second exposure of half the pixels": lambda f, u: [1 + 0 * f, 4 * (u < 0.5)],
    "uneven gains": lambda f, u: [np.exp(u)],
}
ON_FREQUENCIES = {
    "a mild blur": lambda f, u: [np.exp(-0.7 * f**2)],
    "a second, blurred frame": lambda f, u: [1 + 0 * f, np.exp(-10 * f**2)],
    "a sharpening": lambda f, u: [1 + 2 * f**2],
}
KINDS = ON_PIXELS | ON_FREQUENCIES


def _frames(basis: Array, gains: Array, x: Array) -> Array:
    return basis.T @ (gains * (basis @ x @ basis.T)) @ basis


def restore(kind: str, x: np.ndarray, snr_db: float, seed: int, is_told: bool) -> dict:
    """`x` is square. The SNR is that of its variance."""
    rng, basis = np.random.default_rng(seed), np.eye(len(x), dtype="f4")
    if kind in ON_FREQUENCIES:
        basis = scipy.fft.dct(basis, axis=0, norm="ortho")
    gains = np.float32(KINDS[kind](np.hypot(*np.indices(x.shape)) / len(x), rng.random(x.shape)))
    A = vj.as_operator(Partial(_frames, basis, gains), x.shape)
    noise_var = float(x.var()) * 10 ** (-snr_db / 10)
    y = np.float32(A(x) + noise_var**0.5 * rng.standard_normal(gains.shape))

    seen = basis @ np.asarray(A.adjoint(y - A(0 * x + x.mean()))) @ basis.T
    shifts = noise_var / x.var() * np.logspace(-2, 2, 9)
    ridges = x.mean() + basis.T @ (seen / (np.sum(gains**2, 0) + shifts[:, None, None])) @ basis
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn(), noise_var if is_told else None)
    gain = psnr(sol.x, x) - max(psnr(ridge, x) for ridge in ridges)
    return {"ok": sol.ok, "gain": gain, "noise": sol.noise_var / noise_var}


def main() -> None:
    (pictures, results), rows = from_command_line("complete", __doc__, 15), []
    for kind, noise in itertools.product(KINDS, ("given", "learned")):
        runs = [
            results.get(f"{kind}, {noise}: {n}", restore, kind, x, SNRS[n % 5], n, noise == "given")
            for n, x in pictures.items()
        ]
        rows.append((kind, noise, *tally(runs)))
    print_table(("operator", "noise", *TALLY), rows)


if __name__ == "__main__":
    main()
