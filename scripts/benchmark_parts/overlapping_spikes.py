"""What pruning gains on spikes whose responses overlap, and how often it fails without a word."""

import argparse
import itertools
import warnings

import numpy as np
from support.problems import decibels, mean_square
from support.results import Results, print_table

import vampjax as vj

_SIZE, _COUNTS, _SNRS_DB = 400, (8, 30, 100), (10, 25, 45)
# The constants were chosen on lower seeds.
_SEEDS = range(20, 26)
_LAGS = np.arange(_SIZE)[:, None] - np.arange(_SIZE)
_KERNELS = {
    "Gaussian": np.exp(-0.5 * (_LAGS / 2) ** 2),
    "Lorentzian": 1 / (1 + (_LAGS / 3) ** 2),
    "Ricker": (1 - (_LAGS / 3) ** 2) * np.exp(-0.5 * (_LAGS / 3) ** 2),
    "decay": np.tril(np.exp(-np.abs(_LAGS) / 10)),
}
_COLUMNS = ("sparse()", "not pruned", "soft_threshold()", "ridge", "oracle")
_GOOD_DB = -10


def _best_ridge(matrix: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    left, values, right = np.linalg.svd(matrix)
    weights = values[0] ** 2 * np.geomspace(1e-8, 1, 33)
    estimates = (values / (values**2 + weights[:, None]) * (y @ left)) @ right
    return min(estimates, key=lambda estimate: mean_square(estimate - x))


def _scores(kernel: str, count: int, snr_db: int, seed: int) -> dict[str, float]:
    """Each column's NMSE in dB, and what `sparse()` says of its own."""
    rng, matrix, x = np.random.default_rng([seed, count]), _KERNELS[kernel], np.zeros(_SIZE, "f4")
    x[rng.choice(_SIZE, count, replace=False)] = rng.uniform(0.3, 1, count)
    A = vj.as_operator(matrix.astype("f4"))
    y, oracle = np.asarray(vj.measure(seed, A, x, snr_db)[0]), np.zeros(_SIZE)
    oracle[x != 0] = np.linalg.lstsq(matrix[:, x != 0], y)[0]
    with warnings.catch_warnings(action="ignore"):
        priors = vj.sparse(), vj.sparse().steady, vj.soft_threshold()
        solutions = [vj.solve(A, y, prior) for prior in priors]
    estimates = *(solution.x for solution in solutions), _best_ridge(matrix, y, x), oracle
    errors = [mean_square(estimate - x) for estimate in estimates] + [solutions[0].mse]
    scores = dict(zip((*_COLUMNS, "bar"), decibels(np.array(errors) / mean_square(x)), strict=True))
    return scores | {"ok": solutions[0].ok}


def spikes(args: argparse.Namespace, results: Results) -> None:
    """Spike trains under four kernels: the gain of pruning, its alarms and its error bar."""
    rows, runs = [], []
    for count, snr_db in itertools.product(_COUNTS, _SNRS_DB):
        cases = itertools.product(_KERNELS, [count], [snr_db], _SEEDS)
        found = [results.get(f"spikes {case}", _scores, *case) for case in cases]
        means = (f"{np.mean([run[name] for run in found]):.1f}" for name in _COLUMNS)
        bad = [run for run in found if run["sparse()"] > run["ridge"] + 1]
        rows.append((count, snr_db, *means, len(bad), sum(run["ok"] for run in bad)))
        runs += found
    print_table(("spikes", "SNR", *_COLUMNS, "bad", "bad and ok"), rows)
    good = [run for run in runs if run["sparse()"] < _GOOD_DB]
    gaps = np.percentile([run["bar"] - run["sparse()"] for run in runs], [0, 10, 50, 90, 100])
    print(f"{sum(not run['ok'] for run in good)} of {len(good)} good results are not ok.")
    print(f"The bar less the error, at 0, 10, 50, 90 and 100%: {gaps.round(1)} dB\n")
