"""The error bar of a sparse x counts what columns that resemble each other leave open."""

import jax
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose
from support.problems import decibels, mean_square, sparse_signal

import vampjax as vj

ROWS, COLUMNS = 400, 1000


def smooth_rows(seed):
    matrix = np.random.default_rng(seed).standard_normal((ROWS, COLUMNS))
    return scipy.ndimage.gaussian_filter1d(matrix, 2, mode="wrap").astype("f4")


def measured(density, seed):
    matrix, x = smooth_rows(seed), sparse_signal(COLUMNS, density, seed)
    A = vj.as_operator(matrix)
    return matrix, A, x, *vj.measure(seed, A, x, 20)


def dense_error(matrix, sol):
    """Two rounds of the formula, with exact leverages."""
    matrix, squares = matrix.astype(float), np.asarray(sol.x, float) ** 2
    error = float(sol.history.mse[-1])
    for _ in range(2):
        scaled = matrix * (squares + error)
        gram = scaled @ matrix.T + float(sol.noise_var) * np.eye(ROWS)
        leverages = np.sum(scaled * np.linalg.solve(gram, matrix), 0)
        error = squares @ (1 - leverages) / leverages.sum()
    return error


def test_the_bar_of_a_failed_recovery_rises_to_that_of_a_dense_solve():
    found = []
    for seed in range(6):
        matrix, A, x, y, noise_var = measured(0.2, seed)
        # The garrote is not pruned, so no second descent adds to the bar.
        sol = vj.solve(A, y, vj.sparse().steady, noise_var)
        assert not sol.calibrated
        found.append(
            [sol.history.mse[-1], sol.mse, dense_error(matrix, sol), mean_square(sol.x - x)]
        )
    seen, bar, dense, realised = decibels(np.array(found)).mean(0)
    assert seen + 4 < bar < realised
    assert abs(bar - dense) < 2


def test_the_bar_of_a_good_recovery_stays_far_below_the_signal():
    for seed in range(3):
        _, A, x, y, noise_var = measured(0.01, seed)
        sol = vj.solve(A, y, vj.sparse(), noise_var)
        assert sol.history.mse[-1] <= sol.mse < 2 * mean_square(sol.x - x) < mean_square(x) / 10


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-10, -5])
def test_the_bar_of_an_x_shrunk_to_nothing_is_near_the_signal(snr_db):
    for seed in range(8):
        A, x = vj.as_operator(smooth_rows(seed)), sparse_signal(COLUMNS, 0.1, seed)
        y, noise_var = vj.measure(seed, A, x, snr_db)
        sol = vj.solve(A, y, vj.soft_threshold(), noise_var)
        assert abs(decibels(sol.mse / mean_square(sol.x - x))) < 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_each_problem_of_a_batch_has_its_own_bar():
    _, A, _, y, noise_var = measured(0.2, 0)
    other = vj.measure(1, A, sparse_signal(COLUMNS, 0.01, 0), 20)
    batch = [np.stack(pair) for pair in zip((y, noise_var), other, strict=True)]

    def solve(y, noise_var):
        return vj.solve(A, y, vj.sparse(), noise_var)

    alone = [solve(*problem).mse for problem in zip(*batch, strict=True)]
    assert_allclose(
        decibels(jax.jit(jax.vmap(solve))(*batch).mse), decibels(np.array(alone)), atol=2
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["complex", "offset", "bounded"])
def test_the_bar_of_a_pruned_x_rises_in_every_form_of_the_call(form, monkeypatch):
    monkeypatch.setattr("vampjax.default.crowding.doubted", lambda *arguments: arguments[-1])
    matrix, A, x, y, noise_var = measured(0.2, 1)
    denoiser = vj.bounded(vj.sparse(), -9, 9) if form == "bounded" else vj.sparse()
    if form == "complex":
        A = vj.as_operator(matrix + 1j * smooth_rows(7))
        y, noise_var = vj.measure(1, A, x := x * np.exp(1j * np.arange(COLUMNS)).astype("c8"), 20)
    with pytest.warns(vj.SolveWarning, match="worse than x = 0"):
        sol = vj.solve(A, y + (form == "offset"), denoiser, noise_var, fit_offset=form == "offset")
    assert 2 * sol.history.mse[-1] < sol.mse < mean_square(sol.x - x)
