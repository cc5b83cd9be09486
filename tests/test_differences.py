"""Operators that are weakest for the slow variations of a picture."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import camera
from scipy.ndimage import gaussian_filter
from support.problems import decibels, mean_square

import vampjax as vj
from vampjax import Status

pytestmark = pytest.mark.slow

SHAPE = 32, 32
DIFFERENCES = {
    "derivative": vj.convolution(np.array([[0, 1, -1]]), SHAPE, boundary="zero"),
    "laplacian": vj.convolution(
        np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]), SHAPE, boundary="zero"
    ),
}


def slopes(x):
    return jnp.stack([jnp.diff(x, axis=axis, prepend=0) for axis in (0, 1)])


def best_ridge_error(A, x, ys):
    """Dense, about the true mean, and with its weight chosen on the truth."""
    units = np.eye(x.size, dtype="f4").reshape(-1, *x.shape)
    matrix = np.asarray(jax.vmap(A)(units), float).reshape(x.size, -1).T
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    seen = np.reshape(np.stack(ys) - A(np.full_like(x, x.mean())), (len(ys), -1)) @ left
    estimates = ((values * seen / (values**2 + w)) @ right for w in np.logspace(-8, 1, 19))
    return min(mean_square(estimate + x.mean() - x.ravel()) for estimate in estimates)


@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
@pytest.mark.parametrize("snr_db", [30, 60])
@pytest.mark.parametrize("kind", DIFFERENCES)
def test_the_result_is_as_good_as_a_tuned_ridge(kind, snr_db, denoiser):
    """Over many draws, because a few slow variations carry the error of each."""
    A, x = DIFFERENCES[kind], camera(32)
    ys, variances = zip(*(vj.measure(seed, A, x, snr_db) for seed in range(16)), strict=True)
    sols = [vj.solve(A, y, denoiser(), noise_var=variances[0], key=k) for k, y in enumerate(ys)]
    assert all(sol.ok for sol in sols)
    error = mean_square(np.stack([sol.x for sol in sols]) - x)
    assert decibels(error / best_ridge_error(A, x, ys)) < 1
    assert abs(decibels(np.mean([sol.mse for sol in sols]) / error)) < 3


@pytest.mark.parametrize("snr_db", [10, 30])
def test_two_derivatives_have_the_rows_to_learn_the_noise_from(snr_db):
    A, x = vj.as_operator(slopes, SHAPE), camera(32)
    y, noise_var = vj.measure(0, A, x, snr_db)
    sol = vj.solve(A, y, vj.dncnn())
    assert sol.ok
    assert abs(decibels(sol.noise_var / noise_var)) < 2
    assert decibels(mean_square(sol.x - x) / best_ridge_error(A, x, [y])) < 1


@pytest.mark.parametrize("kind", DIFFERENCES)
def test_without_spare_rows_the_noise_variance_is_asked_for(kind):
    A = DIFFERENCES[kind]
    with pytest.warns(vj.SolveWarning, match="Pass noise_var"):
        sol = vj.solve(A, vj.measure(0, A, camera(32), 50)[0], vj.dncnn())
    assert sol.status == Status.UNKNOWN_NOISE


def test_an_exact_derivative_is_integrated():
    x = np.random.default_rng(0).normal(size=16).repeat(64).astype("f4")
    A = vj.as_operator(lambda x: jnp.diff(x, prepend=0), x.size)
    sol = vj.solve(A, A(x), vj.wavelet(), noise_var=0.0)
    assert sol.ok
    np.testing.assert_allclose(sol.x, x, atol=0.01)


def test_a_batch_of_complex_signals_is_integrated_as_each_alone():
    A = vj.as_operator(lambda x: jnp.diff(x, prepend=0), SHAPE, dtype=jnp.complex64)
    xs = np.stack([camera(32) + 1j * camera(32).T, camera(32)[::-1] * 1j]).astype("c8")
    ys, variances = jax.vmap(lambda x: vj.measure(0, A, x, 50))(xs)
    batch = jax.jit(jax.vmap(lambda y, v: vj.solve(A, y, vj.wavelet(), noise_var=v)))(ys, variances)
    assert batch.ok.all()
    for x, y, found in zip(xs, ys, batch.x, strict=True):
        assert mean_square(found - x) < 1.5 * mean_square(np.cumsum(y, 1) - x)


@pytest.mark.parametrize("snr_db", [80, np.inf])
def test_rounding_errors_do_not_grow_where_the_differences_are_blind(snr_db):
    A, x = vj.convolution(np.array([[0, 1, -1]]), SHAPE), camera(32)
    y, noise_var = vj.measure(0, A, x, snr_db)
    with pytest.warns(vj.SolveWarning, match="blind to a constant"):
        error = vj.solve(A, y, vj.dncnn(), noise_var=noise_var).x - x
    assert np.var(error) < np.var(x)
    assert np.var(error, axis=1).max() < 1e-6 * np.var(x)


def test_the_edges_of_a_large_picture_are_not_left_out_as_wild():
    x = camera(512)
    A = vj.convolution(np.array([[0, 1, -1]]), x.shape, boundary="zero")
    y, noise_var = vj.measure(0, A, x, 40)
    sol = vj.solve(A, y, vj.dncnn(), noise_var=noise_var)
    assert not sol.outliers.any()
    assert mean_square(sol.x - x) < mean_square(np.cumsum(y, 1) - x)


def test_a_lone_edge_that_is_taken_for_a_fill_value_is_not_ok():
    x = gaussian_filter(camera(), 2) * np.hanning(64).astype("f4")
    x[20:23, 20:40] += 0.8
    A = vj.convolution(np.array([[0, 1, -1]]), x.shape, boundary="zero")
    y, noise_var = vj.measure(0, A, x, 40)
    with pytest.warns(vj.SolveWarning, match="second direction"):
        sol = vj.solve(A, y, vj.dncnn(), noise_var=noise_var)
    assert sol.status == Status.LOST_EDGES
    assert vj.solve(A, np.ma.array(y, mask=sol.outliers), vj.dncnn(), noise_var=noise_var).ok


@pytest.mark.parametrize("fills", [(), (1,), (1e4, -3e38, 2)])
@pytest.mark.parametrize("tilt", [0, 1])
def test_two_derivatives_tell_the_edges_of_a_disc_from_fill_values(tilt, fills):
    """A tilted disc's edges come in all heights, so that only ADMM would set them aside."""
    rows, columns = np.indices(SHAPE) - 15.5
    x = ((np.hypot(rows, columns) < 7) * (1 + tilt * columns / 7)).astype("f4")
    A = vj.as_operator(slopes, SHAPE)
    y, places = vj.measure(0, A, x, 40)[0], [100, 900, 1200][: len(fills)]
    spoiled = np.array(y)
    spoiled.flat[places] = fills
    sol = vj.solve(A, spoiled, vj.dncnn())
    assert sol.ok
    assert np.flatnonzero(sol.outliers).tolist() == places
    assert mean_square(sol.x - x) < best_ridge_error(A, x, [y])


@pytest.mark.parametrize(
    ("place", "is_rounded"),
    [
        (np.s_[:, 10], False),
        (np.s_[:, 10, :16], True),
        (np.s_[0, -1], False),
        (np.s_[:, -1, -1], False),
    ],
    ids=["a row", "half a row of whole numbers", "a step", "a corner"],
)
def test_fill_values_that_add_up_as_an_edge_does_are_set_aside(place, is_rounded):
    A, x = vj.as_operator(slopes, SHAPE), 255 * camera(32)
    y = np.array(vj.measure(0, A, x, 30)[0])
    y = y.round() if is_rounded else y
    y[place] = 65535
    sol = vj.solve(A, y, vj.dncnn())
    assert sol.ok
    assert sol.outliers[place].all()
    assert mean_square(sol.x - x) < 0.01 * np.var(x)


def test_the_equal_edges_of_a_noiseless_phantom_are_no_fill_values():
    radii = np.hypot(*(np.indices(SHAPE) - 15.5))
    A, x = vj.as_operator(slopes, SHAPE), ((radii < 12) + (radii < 6) / 64).astype("f4")
    sol = vj.solve(A, A(x), vj.dncnn(), noise_var=0.0)
    assert not sol.outliers.any()
    np.testing.assert_allclose(sol.x, x, atol=0.01)


def test_edges_are_kept_in_a_batch_of_complex_signals():
    A = vj.as_operator(slopes, SHAPE, dtype=jnp.complex64)
    xs = np.multiply.outer([1, 1 - 2j], np.hypot(*(np.indices(SHAPE) - 15.5)) < 7).astype("c8")
    ys = jax.vmap(lambda x: vj.measure(0, A, x, 40)[0])(xs).at[1, 0, 3, 3].set(1e3j)
    batch = jax.jit(jax.vmap(lambda y: vj.solve(A, y, vj.wavelet())))(ys)
    assert batch.ok.all()
    assert batch.outliers.sum((1, 2, 3)).tolist() == [0, 1]
    assert mean_square(batch.x - xs) < 1e-3 * mean_square(xs)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nonfinite_entry_beside_a_fill_value_is_refused(bad):
    A = vj.as_operator(slopes, SHAPE)
    y = np.array(vj.measure(0, A, camera(32), 40)[0])
    y.flat[[100, 900]] = bad, 1e4
    with pytest.raises(ValueError, match="NaN"):
        vj.solve(A, y, vj.wavelet())
    assert jax.jit(vj.solve)(A, y, vj.wavelet()).status == Status.NONFINITE_MEASUREMENTS
