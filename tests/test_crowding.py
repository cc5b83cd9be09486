"""`sparse()` on correlated columns, for a signal that is hardly sparse."""

import jax
import numpy as np
import pytest
from common import nmse_db
from scipy.linalg import cholesky, toeplitz

import vampjax as vj

pytestmark = pytest.mark.slow
ROWS, COLUMNS = 400, 200


def regression(seed, snr_db, share=1.0, kind="correlated"):
    rng = np.random.default_rng(seed)
    if kind == "correlated":
        mixing = cholesky(toeplitz(0.8 ** np.arange(COLUMNS)))
        matrix = rng.standard_normal((ROWS, COLUMNS)) @ mixing
    else:
        matrix = np.exp(-((np.arange(ROWS)[:, None] / 2 - np.arange(COLUMNS)) ** 2) / 1.5)
    x = rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < share)
    noise_var = np.var(matrix @ x) * 10 ** (-snr_db / 10)
    return matrix, x, matrix @ x + rng.normal(0, noise_var**0.5, ROWS), noise_var


def wiener(matrix, y, noise_var, variance):
    return np.linalg.solve(matrix.T @ matrix + noise_var / variance * np.eye(COLUMNS), matrix.T @ y)


@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("kind", ["correlated", "peaks"])
@pytest.mark.parametrize("share", [0.5, 1])
def test_it_is_as_good_as_the_best_linear_estimate(share, kind, is_told):
    losses = []
    for seed, snr_db in enumerate((15, 20, 30, 40) * 2):
        matrix, x, y, noise_var = regression(seed, snr_db, share, kind)
        sol = vj.solve(vj.as_operator(matrix), y, vj.sparse(), noise_var if is_told else None)
        losses.append(nmse_db(sol.x, x) - nmse_db(wiener(matrix, y, noise_var, share), x))
        assert not sol.calibrated
    # A prior that is learned from 200 values can be off by chance.
    assert np.mean(losses) < 0.5
    assert max(losses) < 2


def test_outliers_stay_out_and_bounds_hold():
    matrix, x, y, noise_var = regression(0, 30)
    best = wiener(matrix, y, noise_var, 1)
    y[[3, 70]] += 30 * y.std()
    sol = vj.solve(vj.as_operator(matrix), y, vj.bounded(vj.sparse(), -2.5, 2.5))
    assert np.flatnonzero(sol.outliers).tolist() == [3, 70]
    assert np.abs(sol.x).max() <= 2.5
    assert nmse_db(sol.x, x) < nmse_db(best.clip(-2.5, 2.5), x) + 1


def test_each_member_of_a_batch_gets_the_answer_of_its_own_call():
    problems = [regression(0, 30, share) for share in (0.05, 1)]
    A, ys = vj.as_operator(problems[0][0]), np.stack([problem[2] for problem in problems])
    batch = jax.jit(jax.vmap(lambda y: vj.solve(A, y, vj.sparse()).x))(ys)
    for found, (_, x, y, _) in zip(batch, problems, strict=True):
        assert abs(nmse_db(found, x) - nmse_db(vj.solve(A, y, vj.sparse()).x, x)) < 0.3


def test_the_derivative_is_about_that_of_the_linear_estimate():
    matrix, _, y, noise_var = regression(0, 30)
    A, step = vj.as_operator(matrix), np.random.default_rng(1).standard_normal(ROWS)
    _, found = jax.jvp(lambda y: vj.solve(A, y, vj.sparse(), noise_var).x, (y,), (step,))
    assert nmse_db(found, wiener(matrix, step, noise_var, 1)) < -20
