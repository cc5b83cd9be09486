"""Operators that see all of x well, for which the held-out rows pose a far harder problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.stats
from common import camera
from complete import KINDS, restore
from numpy.testing import assert_allclose
from stress_parts.grid import small_image
from support.problems import imaging_operator, psnr

import vampjax as vj
from vampjax.default.readings import Drift, Holdout, RowGains, _spare_bound
from vampjax.problem.setup import Inputs


def _problem(matrix, y):
    inputs = Inputs.of(vj.as_operator(matrix), jnp.asarray(y), None, None, 1, jax.random.key(0))
    return inputs.setup().problem


@pytest.mark.parametrize("rows", [40, 50, 55, 100, 400])
def test_least_squares_leaves_enough_to_bound_the_noise_if_rows_are_spare(rows):
    rng = np.random.default_rng(rows)
    matrix, noises = np.float32(rng.standard_normal((rows, 50))), rng.standard_normal((rows, 100))
    misfits = noises - matrix @ np.linalg.lstsq(matrix, noises)[0]
    problem = _problem(matrix, np.float32(noises[:, 0]))
    bounds = jax.vmap(lambda misfit: _spare_bound(problem, misfit, problem.live_rows))(misfits.T)
    if rows <= 50:
        assert np.isinf(bounds).all()
        return
    exact = np.sum(misfits**2, 0) / scipy.stats.chi2.ppf(scipy.stats.norm.cdf(-3), rows - 50)
    assert np.all(bounds > exact)
    assert np.all(bounds < (1.5 if rows < 60 else 1.01) * exact)


@pytest.mark.parametrize(("is_seen", "share"), [(True, 0), (False, 1)])
def test_only_a_move_that_no_row_sees_is_a_drift(is_seen, share):
    rng, rows, columns = np.random.default_rng(0), 400, 800
    basis = np.float32(np.linalg.qr(rng.standard_normal((columns, columns)))[0])
    problem = _problem(basis[:rows], np.ones(rows, "f4"))
    is_held = np.arange(rows) < 40
    move = np.float32(rng.choice([-1, 1], 360)) @ (basis[40:rows] if is_seen else basis[-360:])
    gains = RowGains.of(problem, jnp.float32(1), jnp.float32(columns / rows))
    drift = Drift(0 * move, problem.y, jnp.float32(0))
    drift = drift.next(move, problem.y - problem.A(move), Holdout(is_held, ~is_held), gains, 0)
    assert_allclose(drift.size / np.mean(move**2), share, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_given_faint_noise_is_no_worse_than_ridge_regression(kind):
    found = restore(kind, camera(), 50, 0, is_told=True)
    assert found["ok"]
    assert found["gain"] > -0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["a second exposure of half the pixels", "a second, blurred frame"]
)
def test_spare_rows_show_a_faint_noise(kind):
    found = restore(kind, camera(), 50, 0, is_told=False)
    assert found["gain"] > -0.5
    assert 0.8 < found["noise"] < 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 8))
def test_the_search_settles_where_every_move_is_seen(data, seed):
    x, cosines = small_image(data, seed, 32), scipy.fft.dct(np.eye(32), axis=0, norm="ortho")
    rising = np.kron(cosines, cosines)[np.argsort(np.hypot(*np.indices(x.shape)), axis=None)]
    matrix = np.float32(np.vstack([rising, rising[:576]]))
    A = vj.as_operator(matrix, x.shape)
    y, _ = vj.measure(seed, A, x, 60)
    plain = np.linalg.lstsq(matrix, y)[0].reshape(x.shape)
    assert psnr(vj.solve(A, y, vj.dncnn()).x, x) > psnr(plain, x) - 0.5


@pytest.mark.slow
def test_a_denoiser_that_keeps_to_limits_of_its_own_has_the_last_word():
    x, A = np.maximum(camera() - 0.5, 0), imaging_operator("blur", 64, 0)
    y, _ = vj.measure(0, A, x, 30)
    sol = vj.solve(A, y, lambda noisy, variance: jnp.maximum(vj.wavelet()(noisy, variance), 0))
    assert sol.x.min() == 0
    assert psnr(sol.x, x) > psnr(y, x)
