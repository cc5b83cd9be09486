"""Sparse recovery beside spgl1, LassoCV and OMP. vampjax is told nothing, and each peer a lot."""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from support.dictionaries import DICTIONARIES, Regression, regression
from support.problems import decibels, mean_square
from support.results import Results, print_table

import vampjax as vj

_DRAWS, _SNRS_DB = 8, (40, 20)
_COUNTS = dict.fromkeys(DICTIONARIES, 20) | {"coherent": 8}
_PHASE_COLUMNS, _PHASE_ROWS, _PHASE_DRAWS = 200, (40, 80, 120, 160), 3
_RECOVERED_DB = -20
# Peaks have no transition: the closest pair decides, however few there are.
_PHASE_KINDS = ("Gaussian", "ill-conditioned", "correlated")


def _vampjax(problem: Regression) -> np.ndarray:
    return np.asarray(vj.solve(vj.as_operator(problem.matrix), problem.y, vj.sparse()).x)


def _spgl1(problem: Regression) -> np.ndarray:
    """Told the noise. Its default tolerances would stop it early on the harder dictionaries."""
    import spgl1

    unit, noise = np.linalg.norm(problem.y), np.sqrt(problem.noise_var * problem.y.size)
    # Version 0.0.3 overruns an array at 10,000 iterations.
    limits = {"iter_lim": 9000, "opt_tol": 1e-6, "dec_tol": 1e-6}
    return spgl1.spg_bpdn(problem.matrix / unit, problem.y / unit, noise / unit, **limits)[0]


def _lasso(problem: Regression) -> np.ndarray:
    """Folds are shuffled, since a block of neighbouring rows would hide whole peaks."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    folds = KFold(5, shuffle=True, random_state=0)
    # Penalties far below the noise never win, and would take most of its time.
    eps = np.sqrt(problem.noise_var / mean_square(problem.y)) / 100
    lasso = LassoCV(fit_intercept=False, cv=folds, alphas=25, eps=eps, max_iter=5000, tol=1e-5)
    return lasso.fit(problem.matrix, problem.y).coef_


def _omp(problem: Regression) -> np.ndarray:
    """On unit columns, and stopped where it is nearest the truth."""
    from sklearn.linear_model import orthogonal_mp

    norms = np.linalg.norm(problem.matrix, axis=0)
    most = min(2 * np.count_nonzero(problem.x) + 5, problem.y.size)
    path = orthogonal_mp(problem.matrix / norms, problem.y, n_nonzero_coefs=most, return_path=True)
    return min(path.T / norms, key=lambda estimate: mean_square(estimate - problem.x))


SOLVERS = {"vampjax": _vampjax, "spgl1": _spgl1, "LassoCV": _lasso, "OMP": _omp}


def _error_db(estimate: np.ndarray, problem: Regression) -> float:
    return float(decibels(mean_square(estimate - problem.x) / mean_square(problem.x)))


def score(name: str, problem: Regression) -> tuple[float, float]:
    """A solver's NMSE in dB, and its CPU seconds."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        estimate = SOLVERS[name](problem)
    return _error_db(estimate, problem), time.process_time() - start


def _scores(name: str, kind: str, snr_db: float) -> list[tuple[float, float]]:
    problems = [regression(kind, _COUNTS[kind], seed, snr_db=snr_db) for seed in range(_DRAWS)]
    score(name, problems[0])  # compiles and imports
    return [score(name, problem) for problem in problems]


def _most_recovered(name: str, kind: str, rows: int, seed: int) -> int:
    """The most non-zeros that a solver recovers, by bisection to a 32nd of the rows."""
    low, high = 0, rows
    for _ in range(5):
        count = (low + high + 1) // 2
        problem = regression(kind, count, seed, (rows, _PHASE_COLUMNS))
        if name == "vampjax":
            # It ignores rows of zeros, and one shape compiles only once.
            extra = (0, max(_PHASE_ROWS) - rows)
            matrix, y = np.pad(problem.matrix, (extra, (0, 0))), np.pad(problem.y, extra)
            problem = problem._replace(matrix=matrix, y=y)
        low, high = (count, high) if score(name, problem)[0] < _RECOVERED_DB else (low, count)
    return low


def _transition(name: str, kind: str) -> list[float]:
    return [
        np.median([_most_recovered(name, kind, rows, seed) for seed in range(_PHASE_DRAWS)]) / rows
        for rows in _PHASE_ROWS
    ]


def _against_exact(seed: int) -> list[float]:
    problem = regression("ill-conditioned", 200, seed, (1000, 2000))
    A, prior = vj.as_operator(problem.matrix), vj.bernoulli_gaussian(0.1)
    exact = vj.solve(A, problem.y, prior, problem.noise_var, vj.Exact()).x
    return [_error_db(estimate, problem) for estimate in (_vampjax(problem), exact)]


def _tabulate(results: Results) -> None:
    rows = []
    for kind in DICTIONARIES:
        for snr_db in _SNRS_DB:
            found = [results.get(f"{n} {kind} {snr_db}", _scores, n, kind, snr_db) for n in SOLVERS]
            errors, seconds = np.mean(found, axis=1)[:, 0], np.median(found, axis=1)[:, 1]
            ratios = (f"{theirs / seconds[0]:.2f}" for theirs in seconds[1:])
            rows.append((kind, snr_db, *(f"{error:.1f}" for error in errors), ", ".join(ratios)))
    print_table(("dictionary", "SNR", *SOLVERS, "their CPU time over ours"), rows)
    large = [results.get(f"against exact {seed}", _against_exact, seed) for seed in range(3)]
    errors = (f"{error:.1f}" for error in np.mean(large, axis=0))
    print_table(("problem", "vampjax", "exact VAMP"), [("1000×2000, κ = 1000", *errors)])


def _draw(results: Results) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharey=True)
    rates = np.array(_PHASE_ROWS) / _PHASE_COLUMNS
    for ax, kind in zip(axes, _PHASE_KINDS, strict=True):
        for name, style in zip(SOLVERS, ("ko-", "s-", "^--", "x-"), strict=True):
            curve = results.get(f"transition {name} {kind}", _transition, name, kind)
            ax.plot(rates, curve, style, label=name, markersize=4)
        ax.set(title=kind, xlabel="measurements per column", xticks=rates)
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="most non-zeros per measurement", ylim=(0, None))
    axes[-1].legend(fontsize=8)
    figure.savefig(results.path.with_name("sparse.png"), dpi=90)


def sparse(args: argparse.Namespace, results: Results) -> None:
    """Errors and phase transitions of sparse recovery, against spgl1, LassoCV and OMP."""
    try:
        import sklearn  # noqa: F401
        import spgl1  # noqa: F401
        from threadpoolctl import threadpool_limits
    except ImportError as error:
        print(f"Leaving this part out, for want of {error.name}: pip install '.[benchmark]'\n")
        return
    # On matrices this small more BLAS threads only spin, which would count against the peers.
    with threadpool_limits(1):
        _tabulate(results)
        _draw(results)
