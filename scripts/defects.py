"""Solve scans from instruments with a defect that A does not model, and count the silent failures.

Each result is held to a ridge regression on the same data, tuned on the true picture, and to the
solve of the same scan without the defect.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from blurs import FIRST_UNSEEN_SEED, KERNELS, SIDE, spotlit
from numpy.random import Generator
from scipy.sparse.linalg import LinearOperator, lsqr
from stress_parts.grid import small_image
from support.origin import origin
from support.problems import coil_maps, mean_square, psnr, smooth_phase
from support.results import Results, print_table

import vampjax as vj


class Instrument(NamedTuple):
    A: vj.Operator
    x: np.ndarray
    snr: float  # in dB


Defect = Callable[[np.ndarray, Generator], np.ndarray]


def ct(x: np.ndarray, rng: Generator) -> Instrument:
    views = len(x) * 5 // 16
    A = vj.radon(x.shape, np.pi * np.arange(views) / views, len(x))
    return Instrument(A, spotlit(x, 0.7), rng.uniform(40, 55))


def mri(x: np.ndarray, rng: Generator) -> Instrument:
    side, mask = len(x), np.zeros(x.shape, bool)
    is_outer = np.abs(np.arange(side) - side // 2) > side // 16
    mask[np.argsort(rng.random(side) * is_outer)[: side * 11 // 32]] = True
    A = vj.fourier(mask, coils=coil_maps(side, 4), dtype=np.complex64)
    return Instrument(A, spotlit(x, 0.6) * smooth_phase(side, rng), rng.uniform(25, 35))


def camera(x: np.ndarray, rng: Generator) -> Instrument:
    kernel = KERNELS[rng.integers(len(KERNELS))](rng.uniform(1, 2))
    return Instrument(vj.convolution(kernel / kernel.sum(), x.shape), x, rng.uniform(28, 44))


def scaled_slices(axis: int, gain: float, width: int = 1) -> Defect:
    """Adjacent slices, somewhere in the middle half of y, with the wrong gain."""

    def apply(y: np.ndarray, rng: Generator) -> np.ndarray:
        first, y = rng.integers(y.shape[axis] // 4, 3 * y.shape[axis] // 4), np.array(y)
        y.swapaxes(0, axis)[first : first + width] *= gain
        return y

    return apply


def line_phases(phases: Callable[[int, Generator], np.ndarray]) -> Defect:
    def apply(y: np.ndarray, rng: Generator) -> np.ndarray:
        # `mri` takes 11 lines for every 32 columns.
        lines = round((y.shape[1] * 11 / 32) ** 0.5)
        return y * np.repeat(np.exp(1j * phases(lines, rng)), y.shape[1] // lines).astype(y.dtype)

    return apply


DEFECTS: dict[Callable, dict[str, Defect]] = {
    ct: {
        "a dead bin": scaled_slices(1, 0),
        "a bin 10% too strong": scaled_slices(1, 1.1),
        "a lost view": scaled_slices(0, 0),
        "a view 30% too weak": scaled_slices(0, 0.7),
        "gains that scatter by 1%": lambda y, rng: y * rng.normal(1, 0.01, y.shape[1]),
        "the axis 2 bins off": lambda y, _: scipy.ndimage.shift(y, (0, 2), order=0, mode="nearest"),
    },
    mri: {
        "line phases that scatter by 0.2": line_phases(lambda n, rng: rng.normal(0, 0.2, n)),
        "every other line turned by 0.3": line_phases(lambda n, _: np.arange(n) % 2 * 0.3),
    },
    camera: {
        "a dead column": scaled_slices(1, 0),
        "two dead columns": scaled_slices(1, 0, 2),
        "a column 30% too strong": scaled_slices(1, 1.3),
    },
}


def measure(instrument: Instrument, rng: Generator) -> np.ndarray:
    clean = np.asarray(instrument.A(instrument.x))
    real, imaginary = rng.standard_normal((2, *clean.shape))
    noise = real + 1j * imaginary if np.iscomplexobj(clean) else real
    variance = mean_square(clean) * 10 ** (-instrument.snr / 10)
    return (clean + noise * (variance / mean_square(noise)) ** 0.5).astype(clean.dtype)


def best_ridge_psnr(A: vj.Operator, y: np.ndarray, x: np.ndarray) -> float:
    """About the best constant."""
    ones = np.ravel(A(np.ones_like(x)))
    level = np.vdot(ones, y) / np.vdot(ones, ones)
    products = (
        lambda v: np.ravel(A(v.reshape(x.shape).astype(x.dtype))),
        lambda u: np.ravel(A.adjoint(u.reshape(y.shape).astype(x.dtype))),
    )
    matrix = LinearOperator((y.size, x.size), *products, dtype=x.dtype)
    gain = np.std(matrix.H @ np.random.default_rng(0).standard_normal(y.size))
    centred = y.ravel() - level * ones
    fits = (lsqr(matrix, centred, damp * gain, iter_lim=50)[0] for damp in np.logspace(-1.5, 1, 6))
    return max(psnr(level + fit.reshape(x.shape), x) for fit in fits)


def solve(make: Callable, defect: Defect | None, picture: np.ndarray, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    A, x, _ = instrument = make(picture, rng)
    y = measure(instrument, rng)
    y = y if defect is None else defect(y, rng).astype(y.dtype)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn())
    return {"ok": sol.ok, "psnr": psnr(sol.x, x), "ridge": best_ridge_psnr(A, y, x)}


def summary(runs: list[dict], sound: list[dict]) -> tuple:
    is_ok, psnrs, ridges = (np.array([run[key] for run in runs]) for key in ("ok", "psnr", "ridge"))
    gains, losses = psnrs - ridges, np.array([run["psnr"] for run in sound]) - psnrs
    silent = gains[is_ok & (gains < -1)]
    worst = f" (worst {silent.min():.1f})" if silent.size else ""
    medians = (f"{np.median(values):.1f}" for values in (losses, gains))
    return *medians, np.sum(gains < -1), np.sum(~is_ok), f"{silent.size}{worst}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds set11/")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--results", type=Path, default=Path("results/defects.json"))
    args = parser.parse_args()

    results, rows = Results(args.results, origin(args.data)), []
    seeds = range(FIRST_UNSEEN_SEED, FIRST_UNSEEN_SEED + args.seeds)
    pictures = {seed: small_image(args.data, seed, SIDE) for seed in seeds}
    for make, defects in DEFECTS.items():
        found = {
            name: [
                results.get(f"{make.__name__}, {name}: {seed}", solve, make, defect, picture, seed)
                for seed, picture in pictures.items()
            ]
            for name, defect in {"none": None, **defects}.items()
        }
        rows += [(make.__name__, name, *summary(found[name], found["none"])) for name in found]
    counts = "bad", "not ok", "bad and ok"
    print_table(("instrument", "defect", "median loss, dB", "median gain, dB", *counts), rows)


if __name__ == "__main__":
    main()
