"""Solve scans from instruments with a defect that A does not model, and count the silent failures.

Each result is held to a ridge regression on the same data, tuned on the true picture, and to the
solve of the same scan without the defect.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from blurs import KERNELS, spotlit
from numpy.random import Generator
from support.problems import coil_maps, psnr, smooth_phase
from support.results import print_table
from support.ridge import best_ridge_psnr
from support.silence import SIDE, TALLY, from_command_line, tally

import vampjax as vj


class Instrument(NamedTuple):
    A: vj.Operator
    x: np.ndarray
    snr: float  # in dB
    scene: tuple[vj.Operator, np.ndarray] | None = None  # the true A and x, where those differ


Defect = Callable[[np.ndarray, Generator], np.ndarray]


def _views(side: int) -> int:
    return side * 5 // 16


def _scanner(
    shape: tuple[int, ...], side: int, bins: int, span: float = np.pi, **beam: Any
) -> vj.Operator:
    views = _views(side)
    return vj.radon(shape, span * np.arange(views) / views, bins, **beam)


def ct(x: np.ndarray, rng: Generator) -> Instrument:
    return Instrument(_scanner(x.shape, len(x), len(x)), spotlit(x, 0.7), rng.uniform(40, 55))


def misdescribed_ct(x: np.ndarray, rng: Generator, **geometry: Any) -> Instrument:
    """A scan whose true `geometry` is not that of A."""
    sound = ct(x, rng)
    return sound._replace(scene=(_scanner(x.shape, len(x), len(x), **geometry), sound.x))


def cropped_ct(x: np.ndarray, rng: Generator, bins: float) -> Instrument:
    """A scan of an ellipse that is up to a third wider than x, by so many `bins` per pixel."""
    side, margin = len(x), len(x) // 4
    scene = np.pad(x, margin, "reflect")
    rows, columns = (np.indices(scene.shape) - (len(scene) - 1) / 2) / side
    scene *= np.hypot(rows / rng.uniform(0.35, 0.55), columns / rng.uniform(0.55, 0.67)) < 1
    A, whole = (_scanner(part.shape, side, round(bins * side)) for part in (x, scene))
    return Instrument(A, scene[margin:-margin, margin:-margin], rng.uniform(40, 55), (whole, scene))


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
        "counts without their logarithm": lambda y, _: y.max() * np.exp(-2 * y / y.max()),
        "beam hardening by up to a quarter": lambda y, _: y * (1 - y / y.max() / 4),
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

GEOMETRIES: dict[str, dict[str, Any]] = {
    "a full turn taken for a half": {"span": 2 * np.pi},
    "135° taken for 180°": {"span": 0.75 * np.pi},
    "a last view at 180°, where A's is one step short": {"span": np.pi / (1 - 1 / _views(SIDE))},
    "a fan beam taken for a parallel one": {"fan": (2 * SIDE, 4 * SIDE), "spacing": 2},
}
CROPS = {"an object wider than x and the detector": 1, "an object wider than x alone": 1.5}


def measure(instrument: Instrument, rng: Generator) -> np.ndarray:
    A, x = instrument.scene or (instrument.A, instrument.x)
    return np.asarray(vj.measure(int(rng.integers(2**31)), A, x, instrument.snr)[0])


def solve(make: Callable, defect: Defect | None, picture: np.ndarray, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    A, x, *_ = instrument = make(picture, rng)
    y = measure(instrument, rng)
    y = y if defect is None else defect(y, rng).astype(y.dtype)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn())
    found = psnr(sol.x, x)
    return {"ok": sol.ok, "psnr": found, "gain": found - best_ridge_psnr(A, y, x)}


def main() -> None:
    (pictures, results), rows = from_command_line("defects", __doc__, 12), []

    def solves(name: str, make: Callable, defect: Defect | None = None) -> list[dict]:
        return [results.get(f"{name}: {n}", solve, make, defect, x, n) for n, x in pictures.items()]

    for make, defects in DEFECTS.items():
        sound = np.array([run["psnr"] for run in solves(f"{make.__name__}, none", make)])
        cases = {name: (make, defect) for name, defect in {"none": None, **defects}.items()}
        if make is ct:
            cases |= {n: (partial(misdescribed_ct, **true), None) for n, true in GEOMETRIES.items()}
        for name, case in cases.items():
            runs = solves(f"{make.__name__}, {name}", *case)
            loss = np.median(sound - [run["psnr"] for run in runs])
            rows.append((make.__name__, name, f"{loss:.1f}", *tally(runs)))
    for name, bins in CROPS.items():
        rows.append(("ct", name, "", *tally(solves(name, partial(cropped_ct, bins=bins)))))
    print_table(("instrument", "defect", "median loss, dB", *TALLY), rows)


if __name__ == "__main__":
    main()
