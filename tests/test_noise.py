"""Noise per entry, counts, clipping and offsets, each against a solve handed the ideal problem."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import PRIOR, camera, nmse_db
from numpy.testing import assert_allclose, assert_array_equal
from skimage.restoration import richardson_lucy
from stress_parts.faults import KERNEL
from support.problems import psnr, sparse_signal

import vampjax as vj
from vampjax import Status
from vampjax.noise.model import Fit, Gaussian
from vampjax.noise.whitening import Whitened, Whitener

ROWS, COLUMNS = 600, 1000
BLUR = vj.convolution(KERNEL, (64, 64))


def regression(seed=0, dtype="f4"):
    """The matrix, x, Ax, and white noise at 40 dB."""
    rng, x = np.random.default_rng(50 + seed), sparse_signal(COLUMNS, 0.03, seed)
    matrix = rng.standard_normal((ROWS, COLUMNS)).astype(dtype)
    clean = matrix @ x
    return matrix, x, clean, 0.01 * clean.std() * rng.standard_normal(ROWS)


def error(matrix, y, x, *arguments, **settings):
    sol = vj.solve(vj.as_operator(matrix), y, PRIOR, *arguments, **settings)
    assert sol.ok
    return nmse_db(sol.x, x)


@pytest.mark.parametrize("fits_offset", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_whitening_is_generalized_least_squares(fits_offset, dtype):
    rng = np.random.default_rng(0)
    matrix, y = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((30, 4), (30,)))
    matrix, y = (v.astype(dtype) if dtype == "c8" else v.real.astype(dtype) for v in (matrix, y))
    variances = np.r_[10 ** rng.uniform(-1, 1, 27), [np.inf] * 3].astype("f4")
    whitener = Whitener.of(jnp.asarray(variances), fits_offset)
    A = Whitened.of(whitener, vj.as_operator(matrix))
    assert vj.check_adjoint(A) < 1e-5
    x = np.linalg.lstsq(jax.vmap(A, out_axes=1)(np.eye(4, dtype=dtype)), whitener(y))[0]

    extended = np.c_[matrix, np.full(30, fits_offset)] / variances[:, None] ** 0.5
    expected = np.linalg.lstsq(extended, y / variances**0.5)[0]
    assert_allclose([*x, whitener.offset(y - matrix @ x)], expected, atol=1e-4)


def test_a_bound_moves_a_prediction_as_a_truncated_gaussian_does():
    prediction, doubt = jnp.array([0.3, 0.3, 0.3]), jnp.full(3, 0.5)
    data = Gaussian(jnp.array([1.0, 1.0, 0.2]), jnp.full(3, 1e-6))
    nothing = Gaussian(prediction, jnp.full(3, jnp.inf))
    values, variances = vj.clipped(high=1).next(data, Fit(prediction, doubt, nothing))
    gain = doubt / (doubt + variances)
    exact = scipy.stats.truncnorm(0.7 / 0.5**0.5, np.inf, 0.3, 0.5**0.5)
    assert_allclose(prediction + gain * (values - prediction), [exact.mean()] * 2 + [0.2], 1e-3)
    assert_allclose((doubt * (1 - gain))[0], exact.var(), 1e-3)


@pytest.mark.slow
def test_a_variance_per_entry_is_as_good_as_whitened_rows():
    matrix, x, clean, noise = regression()
    deviations = 10 ** np.random.default_rng(0).uniform(-1, 1, ROWS)
    y, variances = clean + noise * deviations, noise.var() * deviations**2
    y[:20], variances[:20], deviations[:20] = np.nan, np.inf, np.inf
    ideal = error(matrix / deviations[:, None], np.nan_to_num(y / deviations), x, noise.var())
    sol = vj.solve(vj.as_operator(matrix), y, PRIOR, variances)
    assert nmse_db(sol.x, x) == pytest.approx(ideal, abs=0.1)
    assert sol.calibrated
    assert_allclose(sol.noise_var, variances)
    assert "per entry" in repr(sol)

    masked = vj.solve(vj.as_operator(matrix), y, PRIOR, np.ma.masked_invalid(variances))
    assert_array_equal(masked.x, sol.x)


@pytest.mark.slow
@pytest.mark.parametrize("wild", [0, 50, 1e20])
def test_an_offset_costs_nothing_even_beside_outliers(wild):
    matrix, x, clean, noise = regression()
    is_wild = (np.arange(ROWS) < 4) & (wild > 0)
    y = clean + noise + clean.std() * (10 + wild * is_wild)
    sol = vj.solve(vj.as_operator(matrix), y, PRIOR, fit_offset=True)
    assert sol.ok
    assert nmse_db(sol.x, x) < error(matrix, clean + noise, x) + 0.7
    assert sol.offset == pytest.approx(10 * clean.std(), abs=0.2 * noise.std())
    assert_array_equal(sol.outliers, is_wild)


@pytest.mark.slow
def test_an_offset_that_looks_like_the_level_of_x_is_named_unless_the_prior_tells():
    y = vj.measure(0, BLUR, camera(), 40)[0]
    with pytest.warns(vj.SolveWarning, match="up to a constant"):
        sol = vj.solve(BLUR, y + 3, vj.dncnn(), fit_offset=True)
    assert sol.status == Status.HIDDEN_OFFSET
    assert psnr(sol.x + sol.offset - 3, camera()) > psnr(y, camera()) + 1

    stars = np.abs(sparse_signal(64**2, 0.005, 0)).reshape(64, 64)
    y, prior = vj.measure(0, BLUR, stars, 30)[0], vj.bounded(vj.soft_threshold(), low=0)
    sol = vj.solve(BLUR, y + 3, prior, fit_offset=True)
    assert sol.ok
    assert nmse_db(sol.x, stars) < nmse_db(vj.solve(BLUR, y, prior).x, stars) + 0.7


@pytest.mark.slow
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("seed", [3, 4])
def test_clipping_is_no_worse_than_rows_removed_and_works_where_that_fails(seed, is_told):
    matrix, x, clean, noise = regression(seed)
    y, noise_var = clean + noise, noise.var() if is_told else None
    for limit, gain in ((2 * clean.std(), -0.7), (clean.std(), -0.7), (0.4 * clean.std(), 20)):
        within = np.ma.masked_outside(y, -limit, limit)
        with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
            removed = vj.solve(vj.as_operator(matrix), within, PRIOR, noise_var)
        assert removed.ok or gain > 0
        ideal, model = nmse_db(removed.x, x), vj.clipped(-limit, limit)
        assert error(matrix, np.clip(y, -limit, limit), x, noise_var, noise=model) < ideal - gain


@pytest.mark.slow
def test_clipped_highlights_under_a_blur():
    x = camera()
    y = np.minimum(vj.measure(0, BLUR, x, 35)[0], 0.75)
    sol = vj.solve(BLUR, y, vj.dncnn(), noise=vj.clipped(high=0.75))
    removed = vj.solve(BLUR, np.ma.masked_equal(y, 0.75), vj.dncnn())
    assert sol.ok
    assert psnr(sol.x, x) > psnr(removed.x, x) - 0.3


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(0, 1), (None, 100), (190, None)])
def test_limits_that_y_does_not_keep_to_are_named(limits):
    y = np.minimum(vj.measure(0, BLUR, 255 * camera(), 35)[0], 190)
    with pytest.warns(vj.SolveWarning, match="limits given to clipped"):
        sol = vj.solve(BLUR, y, vj.dncnn(), noise=vj.clipped(*limits))
    assert sol.status == vj.Status.WRONG_LIMITS


@pytest.mark.slow
@pytest.mark.parametrize("beyond", ["a code", "a soft knee", "true values"])
def test_entries_may_lie_beyond_a_limit_that_is_right(beyond):
    x = camera()
    y = np.asarray(vj.measure(0, BLUR, x, 35)[0])
    read = {"a code": 65535, "a soft knee": 0.75 + (y - 0.75) / 3, "true values": y}[beyond]
    sol = vj.solve(BLUR, np.where(y < 0.75, y, read), vj.dncnn(), noise=vj.clipped(high=0.75))
    cut = vj.solve(BLUR, np.minimum(y, 0.75), vj.dncnn(), noise=vj.clipped(high=0.75))
    assert sol.ok
    assert psnr(sol.x, x) > psnr(cut.x, x) - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4])
def test_one_bit_data_give_the_direction_better_than_a_linear_model(seed):
    matrix, x, clean, noise = regression(seed)
    A, bits = vj.as_operator(matrix), clean + noise > 0
    sol = vj.solve(A, bits, PRIOR, noise=vj.clipped(0, 0))
    with pytest.warns(vj.SolveWarning, match="clipped"):
        linear = vj.solve(A, 2.0 * bits - 1, PRIOR)
    ours, theirs = (
        nmse_db(s.x / np.linalg.norm(s.x), x / np.linalg.norm(x)) for s in (sol, linear)
    )
    assert sol.ok
    assert not sol.calibrated
    assert ours < min(theirs - 2, -12)


def counted(peak):
    """The counts under a blur, and the PSNR that `poisson` reaches on them."""
    y = np.random.default_rng(peak).poisson(peak * BLUR(camera())) / peak
    sol = vj.solve(BLUR, y, vj.dncnn(), noise=vj.poisson(1 / peak))
    assert sol.ok
    return y, psnr(sol.x, camera())


@pytest.mark.slow
@pytest.mark.parametrize("peak", [2, 20])
def test_counts_beat_their_mean_variance_and_richardson_lucy(peak):
    y, reached = counted(peak)
    constant = vj.solve(BLUR, y, vj.dncnn(), y.mean() / peak).x
    padded = np.pad(y, 16, "wrap")
    lucy = [richardson_lucy(padded, KERNEL, n, clip=False)[16:-16, 16:-16] for n in range(1, 20)]
    assert reached > max(psnr(other, camera()) for other in [constant, *lucy])


@pytest.mark.slow
@pytest.mark.parametrize("peak", [2, 20])
def test_counts_beat_the_best_constant_variance(peak):
    y, reached = counted(peak)
    constants = [vj.solve(BLUR, y, vj.dncnn(), f * y.mean() / peak).x for f in (0.5, 1, 1.5, 2)]
    assert reached > max(psnr(other, camera()) for other in constants)


@pytest.mark.slow
def test_counts_over_a_background_are_as_good_as_rows_whitened_by_their_true_mean():
    rng, x = np.random.default_rng(0), np.abs(sparse_signal(COLUMNS, 0.03, 1))
    matrix, background = rng.random((ROWS, COLUMNS)) < 0.1, 10 ** rng.uniform(-1, 2, ROWS)
    mean = matrix @ x + background
    y, deviations = 0.01 * rng.poisson(mean / 0.01), np.sqrt(0.01 * mean)
    ideal = error(matrix / deviations[:, None], (y - background) / deviations, x, 1.0)
    assert error(matrix, y, x, noise=vj.poisson(0.01, background)) < ideal + 0.7


@pytest.mark.slow
def test_a_batch_under_jit_equals_eager_calls_and_names_its_bad_member():
    matrix, x, clean, noise = regression()
    A, limits = vj.as_operator(matrix), clean.std() * np.array([2, 1, 1], "f4")
    variances = np.full((3, ROWS), noise.var())
    variances[2, 5] = np.nan

    def member(limit, variances):
        y = jnp.minimum(clean + noise + 1, limit)
        return vj.solve(A, y, PRIOR, variances, noise=vj.clipped(high=limit), fit_offset=True)

    batch = jax.jit(jax.vmap(member))(limits, variances)
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_NOISE_VAR]
    assert_allclose(batch.offset[:2], 1, atol=0.02)
    for index in range(2):
        single = member(limits[index], variances[index])
        assert nmse_db(batch.x[index], x) == pytest.approx(nmse_db(single.x, x), abs=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_var": np.ones((ROWS, 1))}, "an array of y's shape"),
        ({"noise_var": np.full(ROWS, np.nan)}, "Use inf for missing"),
        ({"noise_var": np.full(ROWS, np.inf)}, "all of y is missing"),
        ({"noise_var": np.ones(ROWS) * 1j}, "must be real"),
        ({"y": np.full(ROWS, np.nan), "noise_var": np.ones(ROWS)}, "a noise_var of inf"),
        ({"noise": 0.1}, "A variance goes in noise_var"),
        ({"noise": vj.poisson}, "noise must be"),
        ({"noise": vj.poisson(background=np.ones(3))}, "background must be one number"),
        ({"noise": vj.poisson(), "y": -np.ones(ROWS)}, "negative entries"),
        ({"noise": vj.poisson(), "y": np.full(ROWS, 0.3)}, "one count as scale"),
        ({"noise": vj.clipped(0), "y": np.full(ROWS, 1j)}, "real measurements"),
        ({"fit_offset": "no"}, "True or False"),
        ({"method": vj.CG(3), "noise_var": np.ones(ROWS)}, "per entry needs the default"),
        ({"method": vj.CG(3), "noise": vj.poisson()}, "noise needs the default"),
        ({"method": vj.CG(3), "fit_offset": True}, "fit_offset needs the default"),
        ({"method": vj.CG(3), "x0": np.ones(COLUMNS)}, "x0 needs the default"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = {"A": vj.as_operator(regression()[0]), "y": np.ones(ROWS), "denoiser": PRIOR}
    with pytest.raises(ValueError, match=message):
        vj.solve(**given | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vj.poisson(0), "scale must be"),
        (lambda: vj.poisson(1, np.nan), "background must be"),
        (vj.clipped, "needs a limit"),
        (lambda: vj.clipped(2, 1), "above high"),
    ],
)
def test_bad_models_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
