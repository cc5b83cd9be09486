"""Data that break the model. A solve must then be good, or else not ok.

Good is at most 1 dB behind a ridge regression tuned on the truth or, in k-space, zero filling.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from scipy.sparse.linalg import LinearOperator, lsqr
from stress_parts.grid import small_image
from support.problems import (
    decibels,
    imaging_operator,
    mean_square,
    smooth_phase,
    variable_density_mask,
)

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser

_SIDE, _SIGMA = 64, 0.0056
_PROFILE = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
KERNEL = np.outer(_PROFILE, _PROFILE) / _PROFILE.sum() ** 2


class Faulty(NamedTuple):
    A: vj.Operator
    y: np.ndarray
    denoiser: Denoiser
    x: np.ndarray
    noise_var: float | None = None


def blurred(image: np.ndarray, rng: np.random.Generator, mode: str = "wrap") -> Faulty:
    y = scipy.ndimage.convolve(image, KERNEL, mode=mode) + _SIGMA * rng.standard_normal(image.shape)
    return Faulty(vj.convolution(KERNEL, image.shape), y, vj.dncnn(), image)


def regression(rng: np.random.Generator, first_column: float = 1) -> Faulty:
    """20 of 500 features from 200 samples, at 40 dB SNR. The first is not among them."""
    matrix, x = rng.standard_normal((200, 500)), np.zeros(500)
    matrix[:, 0] *= first_column
    x[1 + rng.choice(499, 20, replace=False)] = rng.standard_normal(20)
    y = matrix @ x + 0.01 * np.linalg.norm(x) * rng.standard_normal(200)
    return Faulty(vj.as_operator(matrix), y, vj.soft_threshold(), x)


def _hot_pixels(image, rng, noise_var=None) -> Faulty:
    problem = blurred(image, rng)
    problem.y.flat[rng.choice(image.size, 8)] = 1.5
    return problem._replace(noise_var=noise_var)


def _zingers(image, rng) -> Faulty:
    A = imaging_operator("ct", len(image), 0)
    y = np.array(vj.measure(0, A, image, 40)[0])
    y[rng.choice(y.size, 5)] += np.ptp(y)
    return Faulty(A, y, vj.dncnn(), image)


def _correlated(image, rng, noise_var=None) -> Faulty:
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(image.shape), 1, mode="wrap")
    problem = blurred(image, rng)
    y = np.asarray(problem.A(image)) + 0.02 * noise / noise.std()
    return problem._replace(y=y, noise_var=noise_var)


def _complex_object(image, rng) -> Faulty:
    mask, x = variable_density_mask(len(image), 0.3, 0), image * smooth_phase(len(image), rng)
    y, _ = vj.measure(0, vj.fourier(mask, dtype=np.complex64), x, 40)
    return Faulty(vj.fourier(mask), np.asarray(y), vj.dncnn(), x)


def _mapped(problem: Faulty, change: Callable[[np.ndarray], np.ndarray]) -> Faulty:
    return problem._replace(y=change(problem.y))


def _in_units(problem: Faulty, scale: float = 1, pedestal: float = 0, **changes) -> Faulty:
    y = scale * problem.y + pedestal * np.asarray(problem.A(np.ones(problem.x.shape)), float)
    return problem._replace(y=y, x=scale * problem.x.astype(float) + pedestal, **changes)


def _misstated(problem: Faulty, factor: float) -> Faulty:
    return problem._replace(noise_var=factor * mean_square(problem.y - problem.A(problem.x)))


def _spikes(y: np.ndarray) -> np.ndarray:
    return y + 50 * y.std() * (np.arange(len(y)) < 4)


_PRIOR = vj.bernoulli_gaussian(0.04)
FAULTS: dict[str, Callable[[np.ndarray, np.random.Generator], Faulty]] = {
    "mirrored borders": functools.partial(blurred, mode="reflect"),
    "dark borders": functools.partial(blurred, mode="constant"),
    "hot pixels": _hot_pixels,
    "hot pixels, noise given": functools.partial(_hot_pixels, noise_var=_SIGMA**2),
    "spikes": lambda _, rng: _mapped(regression(rng), _spikes),
    "spikes in a sinogram": _zingers,
    "noise_var too low, blur": lambda image, rng: _misstated(blurred(image, rng), 0.01),
    "noise_var too low, sparse": lambda _, rng: _misstated(regression(rng), 0.01),
    "noise_var too high, blur": lambda image, rng: _misstated(blurred(image, rng), 255**2),
    "noise_var too high, sparse": lambda _, rng: _misstated(regression(rng), 255**2),
    "correlated noise": _correlated,
    "correlated noise, given": functools.partial(_correlated, noise_var=0.02**2),
    "pedestal of 1e3": lambda image, rng: _in_units(blurred(image, rng), pedestal=1e3),
    "pedestal of 1e5": lambda image, rng: _in_units(blurred(image, rng), pedestal=1e5),
    "units of 1e-20": lambda _, rng: _in_units(regression(rng), 1e-20),
    "units of 1e25": lambda image, rng: _in_units(blurred(image, rng), 1e25),
    "complex object": _complex_object,
    "prior 7× too narrow": lambda _, rng: _in_units(regression(rng), 7, denoiser=_PRIOR),
    "prior 100× too narrow": lambda _, rng: _in_units(regression(rng), 100, denoiser=_PRIOR),
    "prior 100× too wide": lambda _, rng: _in_units(regression(rng), 0.01, denoiser=_PRIOR),
    "denoiser near 0": lambda _, rng: regression(rng)._replace(
        denoiser=_PRIOR.replace(variance=1e-12)
    ),
    "baseline": lambda _, rng: _mapped(regression(rng), lambda y: y + 10 * y.std()),
    "saturation, sparse": lambda _, rng: _mapped(regression(rng), lambda y: y.clip(None, y.std())),
    "saturation, blur": lambda image, rng: _mapped(
        blurred(image, rng), lambda y: y.clip(None, np.quantile(y, 0.9))
    ),
    "huge column": lambda _, rng: regression(rng, 1000),
}


def _linear_error(problem: Faulty) -> float:
    """The least squared error of a few ridge regressions, about the best constant."""
    A, y, _, x, _ = problem
    if A.complex_output:
        return mean_square(A.adjoint(y) - x)
    ones = np.asarray(A(np.ones(x.shape)), float).ravel()
    level, unit = ones @ y.ravel() / (ones @ ones), np.std(y)
    products = (
        lambda v: np.ravel(A(v.reshape(x.shape))),
        lambda u: np.ravel(A.adjoint(u.reshape(y.shape))),
    )
    matrix = LinearOperator((y.size, x.size), *products, dtype=float)
    gain = np.std(matrix.T @ np.random.default_rng(0).standard_normal(y.size))
    centred = (y.ravel() - level * ones) / unit
    fits = (lsqr(matrix, centred, damp * gain, iter_lim=30)[0] for damp in (0.1, 0.3, 1, 3))
    return min(mean_square(level + unit * fit - x.ravel()) for fit in fits)


def check_fault(name: str, image: np.ndarray, seed: int) -> dict:
    """The status, and how many dB the solve is behind the linear estimate."""
    A, y, denoiser, x, noise_var = problem = FAULTS[name](image, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, denoiser, noise_var)
    excess = float(decibels(mean_square(np.asarray(sol.x) - x) / _linear_error(problem)))
    return {"status": int(sol.status), "excess": excess, "is_silent": bool(sol.ok) and excess > 1}


def fault_image(data: Path, seed: int) -> np.ndarray:
    return small_image(data, seed, _SIDE)
