"""`sparse()` gathers peaks that overlap, as well as least squares on their true places."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dictionaries import regression
from support.problems import decibels, mean_square

import vampjax as vj

SIZE = 400
LAGS = np.arange(SIZE)[:, None] - np.arange(SIZE)
PEAKS = np.exp(-0.5 * (LAGS / 2) ** 2).astype("f4")
DECAYS = np.tril(np.exp(-np.abs(LAGS) / 10)).astype("f4")


def spikes(seed, count=8):
    rng, x = np.random.default_rng(seed), np.zeros(SIZE, "f4")
    x[rng.choice(np.arange(10, SIZE - 10, 5), count, replace=False)] = rng.uniform(0.3, 1, count)
    return x


def measured(matrix, x, seed, snr_db=40):
    A = vj.as_operator(matrix)
    y, noise_var = vj.measure(seed, A, x, snr_db)
    return A, np.array(y), noise_var


def behind_the_oracle(sol, matrix, x, y, rows=slice(None)):
    """In dB. The oracle is least squares on the true places."""
    oracle = np.zeros_like(x)
    oracle[x != 0] = np.linalg.lstsq(matrix[rows][:, x != 0], y[rows])[0]
    return decibels(mean_square(sol.x - x) / mean_square(oracle - x))


@pytest.mark.parametrize("snr_db", [30, 45, 60])
@pytest.mark.parametrize("matrix", [PEAKS, DECAYS], ids=["peaks", "decays"])
def test_spikes_are_as_good_as_on_their_true_places_and_no_row_is_blamed(matrix, snr_db):
    for seed in range(4):
        A, y, noise_var = measured(matrix, x := spikes(seed), seed, snr_db)
        sol = vj.solve(A, y, vj.sparse())
        assert sol.ok
        assert not sol.outliers.any()
        assert behind_the_oracle(sol, matrix, x, y) < 1
        assert_allclose(sol.noise_var, noise_var, rtol=0.25)


def test_without_noise_only_rounding_is_left():
    for seed in range(3):
        x = spikes(seed)
        sol = vj.solve(vj.as_operator(PEAKS), PEAKS @ x, vj.sparse())
        assert sol.ok
        assert np.abs(sol.x - x).max() < 1e-4


@pytest.mark.parametrize("height", [0.2, 3])
def test_true_outliers_stay_aside(height):
    A, y, _ = measured(PEAKS, x := spikes(0), 0)
    is_hot = np.arange(SIZE) % 57 == 11
    y += height * is_hot
    sol = vj.solve(A, y, vj.sparse())
    assert sol.ok
    assert np.array_equal(sol.outliers, is_hot)
    assert behind_the_oracle(sol, PEAKS, x, y, ~is_hot) < 1


@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_the_bar_follows_the_error_where_the_peaks_are_too_crowded_to_tell_apart():
    gaps = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = (rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.25)).astype("f4")
        sol = vj.solve(*measured(PEAKS, x, seed)[:2], vj.sparse())
        assert mean_square(sol.x - x) > mean_square(x) / 10
        gaps.append(decibels(sol.mse / mean_square(sol.x - x)))
    assert abs(np.mean(gaps)) < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_spikes_that_only_add_up_to_the_right_mean_are_mostly_not_ok():
    alarms = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        masks = (rng.random((SIZE, SIZE)) < 0.5).astype("f4")
        x = (rng.random(SIZE) * (rng.random(SIZE) < 0.3)).astype("f4")
        A, y, noise_var = measured(masks, x, 0, 8)
        sol = vj.solve(A, y, vj.sparse(), noise_var)
        assert mean_square(sol.x - x) > mean_square(x) / 2
        alarms += not sol.ok
    assert alarms > 4


def test_a_blank_frame_is_empty_and_ok():
    noise = np.random.default_rng(0).standard_normal(SIZE).astype("f4")
    sol = vj.solve(vj.as_operator(PEAKS), noise, vj.sparse(), 1.0)
    assert sol.ok
    assert not sol.x.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
@pytest.mark.parametrize("max_iters", [2, 3, 12, 130])
def test_the_history_runs_on_to_the_result_within_max_iters(max_iters):
    A, y, _ = measured(PEAKS, x := spikes(0), 0)
    sol = vj.solve(A, y, vj.sparse(), max_iters=max_iters, tol=0, truth=x)
    assert sol.num_iters == max_iters
    assert sol.status == vj.Status.MAX_ITERS or "first raise max_iters" in sol.message
    assert_allclose(sol.history.nmse[-1], mean_square(sol.x - x) / mean_square(x), rtol=1e-3)


@pytest.mark.slow
def test_complex_spectral_lines_closer_than_the_resolution():
    matrix = np.exp(2j * np.pi * np.arange(SIZE // 4)[:, None] * np.arange(SIZE) / SIZE)
    x = (spikes(0) * np.exp(1j * np.arange(SIZE))).astype("c8")
    x[[200, 203]] = 1, 0.7j
    A, y, _ = measured(matrix.astype("c8"), x, 0)
    assert behind_the_oracle(vj.solve(A, y, vj.sparse()), matrix, x, y) < 1


@pytest.mark.slow
def test_an_upper_bound_that_the_spikes_reach_beats_the_oracle():
    A, y, _ = measured(PEAKS, x := (spikes(0, 30) > 0).astype("f4"), 0)
    sol = vj.solve(A, y, vj.bounded(vj.bounded(vj.sparse(), low=0), high=1))
    assert sol.x.min() == 0
    assert sol.x.max() == 1
    assert behind_the_oracle(sol, PEAKS, x, y) < 0


@pytest.mark.slow
def test_columns_of_any_size_and_dead_ones():
    sizes = 10 ** np.random.default_rng(0).uniform(-1, 1, SIZE).astype("f4")
    x, matrix = spikes(0) / sizes, PEAKS * sizes * (np.arange(SIZE) % 5 != 2)
    A, y, _ = measured(matrix, x, 0)
    assert behind_the_oracle(vj.solve(A, y, vj.bounded(vj.sparse(), low=0)), matrix, x, y) < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_the_bar_of_photon_counts_holds_what_the_rows_cannot_see():
    gaps = []
    for seed in range(4):
        x = 15 * spikes(seed, 30)
        y = np.random.default_rng(seed).poisson(PEAKS @ x + 1).astype("f4")
        sol = vj.solve(vj.as_operator(PEAKS), y, vj.sparse(), noise=vj.poisson(background=1))
        gaps.append(decibels(sol.mse / mean_square(sol.x - x)))
    assert abs(np.mean(gaps)) < 5


@pytest.mark.slow
def test_a_jitted_batch_is_pruned_too():
    signals = np.stack([spikes(seed) for seed in range(3)])
    batch = np.stack([measured(PEAKS, x, 0)[1] for x in signals])
    A = vj.as_operator(PEAKS)
    sols = jax.jit(jax.vmap(lambda y: vj.solve(A, y, vj.sparse())))(batch)
    for index, (x, y) in enumerate(zip(signals, batch, strict=True)):
        sol = jax.tree.map(lambda field, index=index: field[index], sols)
        assert behind_the_oracle(sol, PEAKS, x, y) < 1


@pytest.mark.slow
@pytest.mark.parametrize("high", [None, 0.8])
def test_the_derivatives_agree_with_finite_differences(high):
    x = np.minimum(spikes(0), high or 1)
    y, drift = measured(PEAKS, x, 0)[1], np.cos(np.arange(SIZE) / 7, dtype="f4")

    def loss(moves):
        A = vj.as_operator(jnp.exp(-0.5 * (LAGS / (2 + moves[0])) ** 2))
        prior = vj.sparse() if high is None else vj.bounded(vj.sparse(), 0, high + moves[2])
        return jnp.sum(vj.solve(A, y * (1 + moves[1] * drift), prior, tol=1e-6).x ** 2)

    slopes = [(loss(step) - loss(-step)) / 2e-4 for step in 1e-4 * np.eye(3, dtype="f4")]
    assert_allclose(jax.grad(loss)(jnp.zeros(3)), slopes, rtol=0.1, atol=0.02)


@pytest.mark.slow
def test_stars_beyond_the_edge_of_a_crop_are_seldom_outsize_and_spoil_no_others():
    taps = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2, dtype="f4")
    A, peaks = vj.convolution(np.outer(taps, taps), (64, 64), boundary="valid"), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = ((rng.random((64, 64)) < 0.01) * rng.uniform(0.1, 1, (64, 64))).astype("f4")
        sol = vj.solve(A, vj.measure(seed, A, x, 30)[0], vj.sparse())
        assert sol.ok
        assert mean_square((sol.x - x)[8:-8, 8:-8]) < 1e-3 * mean_square(x)
        peaks.append(np.abs(sol.x).max())
        assert peaks[-1] < 2 or sol.mse > mean_square(sol.x - x) / 4
    assert np.median(peaks) < 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_a_crowded_signal_keeps_what_the_last_iterations_of_admm_gain():
    errors = []
    for seed in range(6):
        matrix, x, y, _ = regression("correlated", 90, seed, (160, 200))
        sol = vj.solve(vj.as_operator(matrix), y, vj.sparse())
        errors.append(mean_square(sol.x - x) / mean_square(x))
    assert decibels(np.median(errors)) < -12
