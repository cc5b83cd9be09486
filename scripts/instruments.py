"""Solve with instruments that leave part of a picture unseen, and judge the error bar and map.

Each result is held to a ridge regression, tuned on the true picture.
"""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax import Array
from jax.tree_util import Partial
from numpy.random import Generator
from support.problems import decibels, mean_square, psnr, tile_correlation
from support.results import print_table
from support.ridge import best_ridge_psnr
from support.silence import TALLY, from_command_line, tally

import vampjax as vj

SNRS = 20, 30, 40
Maker = Callable[[int, Generator], vj.Operator]


def _filtered(response: Array, x: Array) -> Array:
    return jnp.fft.ifft2(response * jnp.fft.fft2(x)).real


def _filter(response: Callable[[np.ndarray, np.ndarray, float], np.ndarray]) -> Maker:
    """From the size and angle of a frequency, in cycles per pixel, and a draw between 1 and 2."""

    def make(side: int, rng: Generator) -> vj.Operator:
        plane = np.fft.fftfreq(side) + 1j * np.fft.fftfreq(side)[:, None]
        gains = np.float32(response(np.abs(plane), np.angle(plane), rng.uniform(1, 2)))
        return vj.as_operator(Partial(_filtered, gains), (side, side))

    return make


def _airy(shares: np.ndarray) -> np.ndarray:
    angles = np.arccos(np.minimum(shares, 1))
    return (2 * angles - np.sin(2 * angles)) / np.pi


def _scan(span: float, views: int) -> Maker:
    return lambda side, rng: vj.radon(
        (side, side), np.radians(span * np.arange(views) / views + rng.uniform(0, 180))
    )


def _holes(side: int, rng: Generator) -> vj.Operator:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((side, side)), 4)
    is_kept = np.float32(field < np.quantile(field, 0.85))
    return vj.as_operator(Partial(jnp.multiply, is_kept), (side, side))


def _k_space(side: int, rng: Generator) -> vj.Operator:
    is_kept = rng.random((side, side)) < 0.3
    is_kept[0, 0] = True
    is_kept |= np.roll(is_kept[::-1, ::-1], 1, (0, 1))
    return vj.as_operator(Partial(_filtered, np.float32(is_kept)), (side, side))


def _both_sides(left: Array, right: Array, x: Array) -> Array:
    return left @ x @ right.T


def _separable_mask(side: int, rng: Generator) -> vj.Operator:
    masks = np.float32(rng.random((2, side * 3 // 4, side)) < 0.5)
    return vj.as_operator(Partial(_both_sides, *masks), (side, side))


INSTRUMENTS: dict[str, Maker] = {
    "a lens at its diffraction limit": _filter(lambda f, _, u: _airy(4 * u * f)),
    "a field measured from afar": _filter(lambda f, _, u: np.exp(-25 * u * f)),
    "a missing wedge": _filter(lambda f, angle, u: np.abs(np.sin(angle)) < 1.1 - u / 4),
    "a hologram": _filter(lambda f, _, u: np.cos(60 * u * f**2)),
    "a quarter of the resolution": lambda side, _: vj.convolution(np.ones((4, 4)), (side, side), 4),
    "holes": _holes,
    "k-space at uniform random": _k_space,
    "CT over 60°": _scan(60, 30),
    "CT from 12 views": _scan(180, 12),
    "a lensless camera's separable mask": _separable_mask,
}


def scan(kind: str, x: np.ndarray, seed: int) -> tuple[vj.Operator, np.ndarray]:
    """`x` is square. The SNR is that of what its variations make of y."""
    rng = np.random.default_rng(seed)
    A = INSTRUMENTS[kind](len(x), rng)
    sigma = np.std(A(x - x.mean())) * 10 ** (-SNRS[seed % len(SNRS)] / 20)
    return A, np.float32(A(x) + sigma * rng.standard_normal(A.output_shape))


def solve(kind: str, x: np.ndarray, seed: int) -> dict:
    A, y = scan(kind, x, seed)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn())
    return {
        "ok": sol.ok,
        "gain": psnr(sol.x, x) - best_ridge_psnr(A, y, x, -3, 100),
        "bar": decibels(sol.mse / mean_square(sol.x - x)),
        "map": tile_correlation(sol.error_map, (sol.x - x) ** 2),
    }


def main() -> None:
    (pictures, results), rows = from_command_line("instruments", __doc__, 11), []
    for kind in INSTRUMENTS:
        runs = [results.get(f"{kind}: {n}", solve, kind, x, n) for n, x in pictures.items()]
        bars = np.quantile([run["bar"] for run in runs], (0, 0.5, 1))
        agreement = np.median([run["map"] for run in runs])
        rows.append((kind, *tally(runs), ", ".join(f"{b:+.1f}" for b in bars), f"{agreement:.2f}"))
    print_table(("instrument", *TALLY, "error bar: least, median, most, dB", "error map"), rows)


if __name__ == "__main__":
    main()
