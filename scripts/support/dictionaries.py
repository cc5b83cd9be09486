"""Sparse problems on dense dictionaries, from the easiest for message passing to the hardest."""

from typing import NamedTuple

import numpy as np
import scipy.signal


class Regression(NamedTuple):
    matrix: np.ndarray
    x: np.ndarray
    y: np.ndarray
    noise_var: float


def _gaussian(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return rng.standard_normal((rows, columns))


def _ill_conditioned(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    left, _, right = np.linalg.svd(_gaussian(rng, rows, columns), full_matrices=False)
    return left * np.geomspace(1, 1e-3, rows) @ right


def _correlated(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Columns i and j have the correlation 0.9^|i − j|."""
    fresh = _gaussian(rng, rows, columns)
    fresh[:, 1:] *= np.sqrt(1 - 0.9**2)
    return scipy.signal.lfilter([1], [1, -0.9], fresh)


def _coherent(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Gaussian peaks three columns wide, so that neighbours have the correlation 0.97."""
    offsets = np.linspace(0, columns - 1, rows)[:, None] - np.arange(columns)
    return np.exp(-0.5 * (offsets / 3) ** 2)


DICTIONARIES = {
    "Gaussian": _gaussian,
    "ill-conditioned": _ill_conditioned,
    "correlated": _correlated,
    "coherent": _coherent,
}


def regression(
    kind: str, count: int, seed: int, shape: tuple[int, int] = (200, 500), snr_db: float = 40
) -> Regression:
    """`count` non-zeros: standard normal ones or, for peaks, heights from 0.5 to 1."""
    rng = np.random.default_rng(seed)
    matrix, x = DICTIONARIES[kind](rng, *shape), np.zeros(shape[1])
    values = rng.uniform(0.5, 1, count) if kind == "coherent" else rng.standard_normal(count)
    x[rng.choice(x.size, count, replace=False)] = values
    clean = matrix @ x
    noise_var = float(np.mean(clean**2)) * 10 ** (-snr_db / 10)
    return Regression(matrix, x, clean + rng.normal(0, noise_var**0.5, clean.shape), noise_var)
