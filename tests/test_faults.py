"""Data that break the model: the solve is good, or says what is wrong."""

import jax
import numpy as np
import pytest
from common import PRIOR, camera, nmse_db, sparse_problem
from numpy.testing import assert_allclose, assert_array_equal
from stress_parts.faults import FAULTS, KERNEL, blurred, check_fault, fault_image, regression
from stress_parts.grid import Case, build
from support.problems import (
    IMAGING_KINDS,
    coil_maps,
    decibels,
    imaging_operator,
    mean_square,
    psnr,
    sparse_signal,
    variable_density_mask,
)

import vampjax as vj
from vampjax import Status
from vampjax.default.amplification import excess_share
from vampjax.default.response import frequency_response
from vampjax.operators.flat import Flat, flatten
from vampjax.problem.outliers import ascending, beyond_gap, robust_mean
from vampjax.problem.survey import survey

ALARMS = {
    "correlated noise": Status.CORRELATED,
    "complex object": Status.COMPLEX_SIGNAL,
    "prior 100× too narrow": Status.UNEXPLAINED,
    "denoiser near 0": Status.UNEXPLAINED,
    "baseline": Status.BASELINE,
    "noise_var too high, blur": Status.OVERSTATED_NOISE,
    "noise_var too high, sparse": Status.OVERSTATED_NOISE,
}
CURABLE = "borders", "hot", "spikes", "too low", "correlated noise, given", "units", "huge"
CURED = [name for name in FAULTS if any(word in name for word in CURABLE)]


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_is_silent(fault):
    found = check_fault(fault, camera(), seed=7)
    assert not found["is_silent"]
    if fault in ALARMS:
        assert found["status"] == ALARMS[fault]
    if fault in CURED:
        assert found["status"] <= Status.MAX_ITERS


@pytest.mark.parametrize("noise_var", [None, pytest.param(0.0056**2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("value", [1.5, -999, 1e30])
def test_wild_pixels_are_named_and_cost_little(value, noise_var):
    A, y, denoiser, x, _ = blurred(camera(), rng := np.random.default_rng(0))
    is_wild = rng.random(y.shape) < 0.005
    clean, sol = (vj.solve(A, v, denoiser, noise_var) for v in (y, np.where(is_wild, value, y)))
    assert not clean.outliers.any()
    assert_array_equal(sol.outliers, is_wild)
    assert psnr(sol.x, x) > psnr(clean.x, x) - 0.3


@pytest.mark.parametrize(("value", "count"), [(1, 8), (0, 8), (1, 30), (1, 62), (1, 83), (1, 161)])
def test_hot_and_dead_pixels_within_the_range_of_y_cost_little(value, count):
    A, y, denoiser, x, _ = blurred(camera(), rng := np.random.default_rng(count))
    is_wild = rng.permutation(y.size).reshape(y.shape) < count
    clean, sol = (vj.solve(A, v, denoiser) for v in (y, np.where(is_wild, value, y)))
    assert not (sol.outliers & ~is_wild).any()
    assert psnr(sol.x, x) > psnr(clean.x, x) - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "count", "width"), [(0.3, 3, 1), (1, 5, 1), (-0.5, 20, 1), (0.5, 4, 2), (1, 3, 3)]
)
def test_spikes_in_a_sinogram_are_named_and_leave_no_streaks(size, count, width):
    x, A = camera(), imaging_operator("ct", 64, 0)
    y, is_live = vj.measure(0, A, x, 40)[0], np.asarray(A(np.ones_like(x))) > 0
    chosen = np.random.default_rng(count).choice(np.flatnonzero(is_live), count, replace=False)
    is_wild = np.isin(np.arange(y.size), np.add.outer(chosen, range(width))) & is_live
    sol = vj.solve(A, y + size * np.ptp(y) * is_wild, vj.dncnn())
    assert_array_equal(sol.outliers, is_wild)
    masked = vj.solve(A, np.ma.masked_array(y, is_wild), vj.dncnn())
    assert psnr(sol.x, x) > psnr(masked.x, x) - 1


@pytest.mark.slow
@pytest.mark.parametrize("density", [10, 100])
def test_a_dense_grain_is_a_peak_in_every_view_and_no_outlier(density):
    x, A = camera(), imaging_operator("ct", 64, 0)
    x[20, 40] = density
    sol = vj.solve(A, vj.measure(0, A, x, 50)[0], vj.dncnn())
    assert not sol.outliers.any()
    assert sol.x[20, 40] == sol.x.max() > 3


@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("size", [10, 1e3, 1e20])
def test_vamp_sets_spikes_aside_and_stays_calibrated(size, is_told):
    problem = sparse_problem(kappa=10)
    is_wild = np.arange(problem.y.size) % 100 == 50
    y = problem.y + size * problem.y.std() * is_wild * (-1) ** np.cumsum(is_wild)
    sol = vj.solve(problem.A, y, PRIOR, problem.noise_var if is_told else None)
    assert_array_equal(sol.outliers, is_wild)
    assert sol.calibrated
    assert nmse_db(sol.x, problem.x) < nmse_db(problem.solve().x, problem.x) + 0.5
    assert "outliers" in repr(sol)


@pytest.mark.parametrize("fill", [None, 1e6, np.finfo(np.float32).min])
def test_fill_values_are_named_on_any_row_and_the_noise_of_a_weak_row_is_not(fill):
    rng = np.random.default_rng(0)
    gains = np.repeat([1e-4, 1], [5, 395])
    matrix = (gains[:, None] * rng.standard_normal((400, 1000)) / 20).astype(np.float32)
    x = rng.standard_normal(1000) * (rng.random(1000) < 0.08)
    is_wild = np.isin(np.arange(400), [] if fill is None else [0, 50, 60])
    y = np.where(is_wild, fill or 0, matrix @ x + 0.01 * rng.standard_normal(400))
    sol = vj.solve(vj.as_operator(matrix), y.astype(np.float32), vj.sparse())
    assert_array_equal(sol.outliers, is_wild)
    assert nmse_db(sol.x, x) < -38


@pytest.mark.parametrize("matrix", [np.eye(500), np.eye(500) + np.eye(500, k=1)])
def test_a_sparse_signals_own_spikes_are_not_outliers(matrix):
    x = np.arange(500) % 50 == 7
    y = matrix @ x + 0.001 * np.random.default_rng(0).standard_normal(500)
    sol = vj.solve(vj.as_operator(matrix), y, vj.soft_threshold(), 1e-6)
    assert not sol.outliers.any()
    assert np.abs(sol.x - x).max() < 0.01


@pytest.mark.slow
def test_values_on_dead_rows_never_matter_and_holes_are_filled():
    x, A = camera(), imaging_operator("inpainting", 64, 0)
    is_dead, y = np.asarray(A(np.ones_like(x))) == 0, vj.measure(0, A, x, 40)[0]
    first, *others = (vj.solve(A, np.where(is_dead, v, y), vj.dncnn()) for v in (0, 1e30, np.nan))
    for sol in others:
        assert_array_equal(sol.x, first.x)
        assert not sol.outliers.any()
    assert psnr(first.x[is_dead], x[is_dead]) > 22


def test_a_mask_on_y_removes_those_rows_or_is_refused():
    A, y, denoiser, x, _ = regression(np.random.default_rng(0))
    is_masked = np.arange(200) < 30
    masked = np.ma.masked_array(y + is_masked, is_masked)
    sol = vj.solve(A, masked, denoiser)
    removed = vj.solve(vj.as_operator(A.matrix * ~is_masked[:, None]), y, denoiser)
    assert_allclose(sol.x, removed.x, atol=1e-3)
    assert nmse_db(sol.x, x) < -35
    with pytest.raises(ValueError, match="its mask would be lost"):
        vj.solve(A, masked, denoiser, 1e-3, vj.Exact())
    with pytest.raises(ValueError, match="its mask would be lost"):
        vj.as_operator(np.ma.masked_less(np.asarray(A.matrix), -3))


@pytest.mark.slow
def test_x_is_zero_where_all_coil_maps_vanish():
    is_inside = np.hypot(*np.indices((64, 64)) - 32) < 28
    A = vj.fourier(variable_density_mask(64, 0.3, 0), coils=coil_maps(64, 2) * is_inside)
    x = camera() * is_inside
    sol = vj.solve(A, vj.measure(0, A, x, 30)[0], vj.wavelet())
    assert not sol.x[~is_inside].any()
    assert psnr(sol.x, x) > 28


@pytest.mark.parametrize("kind", IMAGING_KINDS)
def test_a_true_image_never_passes_for_amplified_errors(kind):
    A = imaging_operator(kind, 64, 0)
    x = camera().astype("c8" if A.complex_input else "f4")
    flat, key = Flat.of(A, A(x)), jax.random.key(0)
    is_local = jax.jit(survey)(flat, key).is_local
    assert is_local or kind != "blur"
    # A residual with a hump in its spectrum, which holds x to the stricter test.
    noise = np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype)
    residual = flatten(A(noise - A.adjoint(A(noise))))
    response, is_blur = jax.jit(frequency_response)(flat, key)
    assert is_blur or kind != "blur"
    share = jax.jit(excess_share)(flat, response, flatten(x), residual)
    assert (is_local & is_blur) * share < 0.005


@pytest.mark.slow
def test_wrong_borders_that_the_denoiser_flattens_are_still_named(data):
    _, y, denoiser, x, _ = blurred(fault_image(data, 5), np.random.default_rng(5), "constant")
    with pytest.warns(vj.SolveWarning):
        sol = vj.solve(vj.convolution(KERNEL, x.shape, boundary="reflect"), y, denoiser)
    assert sol.status == Status.AMPLIFIED


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 12], ids=["even", "stars"])
def test_a_scene_with_a_flat_spectrum_in_white_noise_raises_no_alarm(power):
    rng = np.random.default_rng(0)
    A, y, denoiser, *_ = blurred(rng.random((64, 64)) ** power, rng)
    assert vj.solve(A, y, denoiser).ok


@pytest.mark.slow
def test_a_crop_is_deblurred_with_valid_borders():
    x = camera()
    A = vj.convolution(KERNEL, x.shape, boundary="valid")
    y = vj.measure(0, A, x, 40)[0]
    sol = vj.solve(A, y, vj.dncnn())
    assert psnr(sol.x[4:-4, 4:-4], x[4:-4, 4:-4]) > psnr(y, x[4:-4, 4:-4]) + 4


@pytest.mark.parametrize("noise_var", [None, 0.0])
def test_an_exact_start_raises_no_alarm(noise_var):
    A = regression(np.random.default_rng(0)).A
    sol = vj.solve(A, A(np.ones(500)), vj.soft_threshold(), noise_var)
    assert nmse_db(sol.x, np.ones(500)) < -55


def test_units_that_a_denoiser_cannot_be_told_are_refused():
    A, _, y, _ = sparse_problem()
    with pytest.warns(vj.SolveWarning, match="Rescale y or A"):
        assert vj.solve(A, 1e-20 * y, PRIOR).status == Status.OUT_OF_RANGE
    with pytest.raises(ValueError, match="rounds to 0"):
        vj.solve(A, 1e-60 * np.asarray(y, float), PRIOR)


def test_only_a_named_method_is_advised_to_leave_method_out():
    sol = sparse_problem().solve()
    named = sparse_problem().solve(method=vj.Exact())
    for status in Status:
        assert "method out" not in sol.replace(status=np.int32(status)).message
    assert "leave method out" in named.replace(status=np.int32(Status.DIVERGED)).message


def test_more_iterations_are_advised_only_where_they_ran_out():
    with pytest.warns(vj.SolveWarning, match="unexplained.*raise max_iters"):
        sparse_problem().solve(max_iters=1)
    converged = sparse_problem().solve()
    assert "max_iters" not in converged.replace(status=np.int32(Status.UNEXPLAINED)).message


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 3, -5, -15])
def test_a_calibrated_error_bar_holds_in_heavy_noise(snr_db):
    x, A = sparse_signal(2**15, 0.05, 0), vj.fijl(0, 2**15, 0.4, 1)
    for seed in range(5):
        y, noise_var = vj.measure(seed, A, x, snr_db)
        sol = vj.solve(A, y, vj.soft_threshold(), noise_var)
        off = decibels(sol.mse / mean_square(sol.x - x))
        assert sol.calibrated or snr_db < 0
        assert abs(off) < 1 if sol.calibrated else off > -1


def test_saturation_or_a_noise_var_far_too_low_is_not_calibrated():
    A, _, y, noise_var = sparse_problem(2**14, kappa=1)
    assert vj.solve(A, y, PRIOR, noise_var).calibrated
    assert not vj.solve(A, y, PRIOR, noise_var / 100).calibrated
    with pytest.warns(vj.SolveWarning, match="piles up"):
        assert not vj.solve(A, np.clip(y, -2 * y.std(), 2 * y.std()), PRIOR, noise_var).calibrated


def test_clipped_highlights_are_named_and_the_remedy_works():
    A, y, denoiser, x, _ = blurred(np.sqrt(1 - camera()), np.random.default_rng(0))
    clipped = y.clip(None, np.quantile(y, 0.75))
    with pytest.warns(vj.SolveWarning, match="piles up"):
        sol = vj.solve(A, clipped, denoiser)
    assert sol.status == Status.SATURATED
    masked = vj.solve(A, np.ma.masked_equal(clipped, clipped.max()), denoiser)
    assert psnr(masked.x, x) > psnr(sol.x, x)


@pytest.mark.slow
def test_a_picture_with_pure_whites_is_inpainted_without_an_alarm():
    x, A = np.minimum(2 * camera(), 1), imaging_operator("inpainting", 64, 0)
    assert psnr(vj.solve(A, A(x), vj.dncnn()).x, x) > 18


@pytest.mark.slow
@pytest.mark.parametrize("low", [0, -1])
def test_whole_numbers_are_not_taken_for_saturation(low):
    for rng in map(np.random.default_rng, range(6)):
        matrix, x = rng.choice([low, 1.0], (200, 500)), np.float32(rng.permutation(500) < 5)
        sol = vj.solve(vj.as_operator(matrix), matrix @ x, vj.soft_threshold())
        assert nmse_db(sol.x, x) < -40


@pytest.mark.slow
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("denoiser", [vj.soft_threshold(), vj.sparse()], ids=["soft", "learned"])
def test_a_baseline_is_named_whether_or_not_the_noise_is_given(denoiser, is_told):
    for seed in range(4):
        A = vj.as_operator(np.random.default_rng(seed).standard_normal((400, 1000), "f4"))
        y, noise_var = vj.measure(seed, A, sparse_signal(1000, 0.05, seed), 30)
        with pytest.warns(vj.SolveWarning):
            sol = vj.solve(A, y + y.std() / 2, denoiser, noise_var if is_told else None)
        assert sol.status == Status.BASELINE


@pytest.mark.slow
def test_the_mean_that_a_shrunk_x_leaves_under_masks_is_no_baseline():
    for seed in range(8):
        A = vj.as_operator(np.float32(np.random.default_rng(seed).random((400, 1000)) < 0.5))
        x = np.abs(sparse_signal(1000, 0.03, seed))
        y, noise_var = vj.measure(seed, A, x, 25)
        assert nmse_db(vj.solve(A, y, vj.soft_threshold(), noise_var).x, x) < -3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_the_error_along_a_strong_constant_direction_is_no_baseline(seed):
    case = Case("spectrum", "mixed rows", "sparse", 2**12, 0.3, 1e3, 10, seed)
    A, y, noise_var, denoiser, _ = build(case, data=None)[0]
    assert vj.solve(A, y, denoiser, noise_var).ok


@pytest.mark.slow
def test_a_y_in_the_wrong_order_is_not_taken_for_noise():
    for rng in map(np.random.default_rng, range(3)):
        A = vj.as_operator(rng.standard_normal((1000, 400), "f4"))
        y, _ = vj.measure(0, A, sparse_signal(400, 0.05, 0), 30)
        with pytest.warns(vj.SolveWarning):
            sol = vj.solve(A, rng.permutation(y), vj.soft_threshold())
        assert sol.status == Status.UNEXPLAINED


def test_a_large_pedestal_costs_little():
    A, y, denoiser, x, _ = blurred(camera(), np.random.default_rng(0))
    plain, high, higher = (
        psnr(np.asarray(vj.solve(A, y + c, denoiser).x, float) - c, x) for c in (0, 3e4, 1e5)
    )
    assert high > plain - 0.5
    assert higher > plain - 1


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [1, 1e4])
def test_the_error_bar_of_a_tall_problem_does_not_hang_on_the_key(kappa):
    case = Case("sparse", "tall", "sparse", 2**14, 1.5, kappa, 40, seed=0)
    A, y, noise_var, denoiser, x = build(case, data=None)[0]
    for key in range(3):
        sol = vj.solve(A, y, denoiser, noise_var, key=key)
        assert sol.calibrated
        assert abs(decibels(sol.mse / mean_square(sol.x - x))) < 1


@pytest.mark.slow
def test_both_stages_and_the_outlier_search_run_under_vmap():
    rng = np.random.default_rng(0)
    problems = [regression(rng), regression(rng, 1000), FAULTS["spikes"](None, rng)]
    operators, ys = jax.tree.map(lambda *leaves: np.stack(leaves), *(p[:2] for p in problems))
    batch = jax.vmap(lambda A, y: vj.solve(A, y, vj.soft_threshold()))(operators, ys)
    assert batch.calibrated.tolist() == [True, False, True]
    assert batch.outliers.sum(1).tolist() == [0, 0, 4]
    for estimate, problem in zip(batch.x, problems, strict=True):
        assert nmse_db(estimate, problem.x) < -37


@pytest.mark.parametrize("seed", range(5))
def test_the_robust_scale_and_the_gap_ignore_how_wild_a_few_values_are(seed):
    rng = np.random.default_rng(seed)
    values, is_wild = rng.standard_normal(4000, "f4"), rng.random(4000) < 0.005
    everything = np.ones(4000, bool)
    assert not beyond_gap(np.abs(values), everything).any()
    values[is_wild] = 10 ** rng.uniform(1.5, 4, is_wild.sum())
    assert_array_equal(beyond_gap(np.abs(values), everything), is_wild)
    assert robust_mean(values**2, everything) == pytest.approx(1, rel=0.12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sorting_by_bits_is_numpys_sort(float64, dtype):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(500) * 10 ** rng.uniform(-30, 30, 500)
    values = np.r_[values, values[:9], 0, -0.0, np.inf, -np.inf].astype(dtype)
    assert_array_equal(ascending(values), np.sort(values))
