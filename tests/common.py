"""Small problems that many tests share, so that they share compiled programs too."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from support.problems import decibels, load_image, sparse_signal

import vampjax as vj

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PRIOR = vj.bernoulli_gaussian(0.05, 1.0)
SCAN = vj.radon((64, 64), np.pi * np.arange(20) / 20, 64)


class Sparse(NamedTuple):
    A: vj.Operator
    x: np.ndarray
    y: jax.Array
    noise_var: jax.Array

    def solve(self, **settings):
        return vj.solve(self.A, self.y, PRIOR, **{"noise_var": self.noise_var, **settings})


def sparse_problem(size=2**12, kappa=100, snr_db=40, seed=0, rate=0.3):
    x = sparse_signal(size, 0.05, seed).astype(jax.dtypes.canonicalize_dtype(float))
    A = vj.fijl(seed, size, rate, kappa)
    return Sparse(A, x, *vj.measure(seed, A, x, snr_db))


def camera(side=64):
    step = 512 // side
    image = load_image(ROOT / "vampjax" / "data" / "camera.png")
    return image.reshape(side, step, side, step).mean((1, 3))


def nmse_db(estimate, truth):
    error = np.abs(np.asarray(estimate, np.complex128) - truth) ** 2
    return float(decibels(error.mean() / np.mean(np.abs(truth).astype(float) ** 2)))


def noisy(signal, sigma, seed=99):
    noise = np.random.default_rng(seed).standard_normal(signal.shape)
    return (signal + sigma * noise).astype(signal.dtype)
