"""The default solve against exact VAMP, tuned ADMM and the paper's figures."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from common import PRIOR, camera, nmse_db, sparse_problem
from flax import struct
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from stress import check_default
from stress_parts.grid import Case, build, cases, small_image
from support.admm_and_amp import admm_penalty, pnp_admm
from support.problems import decibels, imaging_operator, load_image, psnr, variable_density_mask
from support.results import Results
from support.tuning import climb

import vampjax as vj

# Problems of one shape share their compiled programs, so this part of the grid is cheap.
SEEDED_PART = [
    case
    for case in cases(seeds=1)
    if (case.signal == "sparse" and (case.size, case.rate) == (2**14, 0.3))
    and case.kind not in ("0/1 masks", "repeated rows")
    and not (case.kappa == 1e4 and math.isinf(case.snr_db))
]
SEEDED_PART += [case for case in cases(seeds=1) if (case.kind, case.seed) == ("inpainting", 0)]
# This one needs the lower level at the end.
SEEDED_PART += [case for case in cases(seeds=1) if (case.kind, case.seed) == ("blur", 1)]
SEEDED_PART += [Case("imaging", "inpainting", "image", 2**14, 0, 0, snr_db=10, seed=3)]
# Few rows magnify any bias of the divergence in the error bar.
SEEDED_PART += [Case("image", "fijl", "image", 2**14, 0.05, kappa, 10, 0) for kappa in (1, 1e4)]


def _failures(case, data, folder):
    checks = check_default(case, data, Results(folder / "stress.json"))
    return {name: distance for name, (distance, has_failed) in checks.items() if has_failed}


@pytest.mark.slow
@pytest.mark.parametrize("case", SEEDED_PART, ids=str)
def test_a_seeded_part_of_the_stress_grid(case, data, tmp_path):
    assert _failures(case, data, tmp_path) == {}


@pytest.mark.slow
def test_noise_that_unseen_rows_cannot_see_is_not_fitted(data):
    (A, y, noise_var, denoiser, x), _ = build(
        Case("imaging", "single coil", "image", 2**14, 0, 0, snr_db=15, seed=51), data
    )
    penalty = admm_penalty(0.7, 68, noise_var)
    plain = pnp_admm(A, y, denoiser, 68 / 255, penalty, x, 30, 5).max()
    assert psnr(vj.solve(A, y, denoiser, noise_var).x, x) > plain - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fourier", "inpainting"])
def test_a_quarter_of_the_iterations_costs_under_a_decibel(kind):
    x, A = camera(128), imaging_operator(kind, 128, 0)
    y, noise_var = vj.measure(0, A, x, 35)
    whole = vj.solve(A, y, vj.dncnn(), noise_var)
    short = vj.solve(A, y, vj.dncnn(), noise_var, max_iters=int(whole.num_iters) // 4)
    assert psnr(short.x, x) > psnr(whole.x, x) - 1


@pytest.mark.slow
def test_a_clean_sinogram_of_a_picture_with_a_thin_border_loses_only_its_ray(data):
    (A, y, noise_var, denoiser, _), _ = build(
        Case("imaging", "ct", "image", 2**14, 0, 0, 40, 1), data
    )
    # One view sees the border edge on, which looks like a spike.
    assert vj.solve(A, y, denoiser, noise_var).outliers.sum() <= 1


@pytest.mark.slow
def test_the_papers_experiment(data):
    x = load_image(data / "set11" / "man.png")
    A = vj.fijl(0, x.shape, 0.05, 1e3)
    sol = vj.solve(A, vj.measure(0, A, x, 40)[0], vj.dncnn())
    assert psnr(sol.x, x) >= 24.8
    assert sol.calibrated
    assert -10 * np.log10(sol.mse) == pytest.approx(psnr(sol.x, x), abs=1)


@pytest.mark.slow
def test_variable_density_fourier_sampling(data):
    x = load_image(data / "set11" / "cameraman.png")
    A = vj.fourier(variable_density_mask(256, 0.27, 0, decay=0.8))
    noise = np.random.default_rng(0).standard_normal((*A.output_shape, 2)) @ [1, 1j]
    y = A(x) + (1e-4 / 2) ** 0.5 * noise
    sol = vj.solve(A, y, vj.dncnn(), 1e-4)
    assert psnr(A.adjoint(y), x) < 25
    assert psnr(sol.x, x) >= 32
    assert not sol.calibrated


@pytest.mark.parametrize("snr_db", [12, 40])
def test_blur_is_undone_and_reported_as_not_calibrated(snr_db):
    x, A = camera(), imaging_operator("blur", 64, 0)
    y, noise_var = vj.measure(0, A, x, snr_db)
    sol = vj.solve(A, y, vj.dncnn())
    assert psnr(sol.x, x) > psnr(y, x) + 3
    assert not sol.calibrated
    assert_allclose(sol.noise_var, noise_var, rtol=0.3)


class Smoother(struct.PyTreeNode):
    """Shrinks towards the mean of the four neighbours, plus `tilt` of the slope downwards."""

    tilt: float
    is_mirror_symmetric: bool = struct.field(pytree_node=False)

    def __call__(self, noisy, variance):
        up, down, left, right = (jnp.roll(noisy, step, axis) for axis in (0, 1) for step in (1, -1))
        return noisy / 2 + (up + down + left + right) / 8 + self.tilt * (down - up)


@pytest.mark.slow
def test_mirroring_cancels_a_denoisers_tilt_and_changes_nothing_else():
    x, A = camera(), imaging_operator("inpainting", 64, 0)
    y, noise_var = vj.measure(0, A, x, 30)

    def solve(*settings):
        return vj.solve(A, y, Smoother(*settings), noise_var, tol=0, max_iters=40).x

    level = solve(0.0, False)
    assert psnr(solve(0.0, True), level) > 60
    assert psnr(solve(0.05, True), level) > psnr(solve(0.05, False), level) + 6


def _jumping(threshold, factor, noisy, variance):
    return PRIOR(noisy, jnp.where(variance < threshold, factor * variance, variance))


@pytest.mark.slow
def test_a_denoiser_that_jumps_with_the_noise_level_still_converges():
    problem = sparse_problem()
    settled = problem.solve().history.v_ab[-1]
    sol = vj.solve(problem.A, problem.y, Partial(_jumping, 1.2 * settled, 8.0), problem.noise_var)
    last = sol.history.v_ab[sol.num_iters - 8 : sol.num_iters]
    assert last.min() < 1.2 * settled < last.max()
    assert sol.status == vj.Status.CONVERGED
    assert nmse_db(sol.x, problem.x) < -36


@pytest.mark.parametrize("factor", [1e3, 1e4, 1e6])
@pytest.mark.slow
def test_a_second_stage_that_ends_far_worse_than_the_first_is_undone_and_not_ok(factor):
    problem = sparse_problem()
    denoiser = Partial(_jumping, 1.2 * problem.solve().history.v_ab[-1], factor)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(problem.A, problem.y, denoiser, problem.noise_var)
    assert sol.status == vj.Status.DIVERGED
    assert nmse_db(sol.x, problem.x) < -38


@pytest.mark.slow
def test_a_plateau_in_a_tiny_problem_is_not_taken_for_convergence():
    case = Case("sparse", "fijl", "sparse", 2**12, 0.02, 100, 40, seed=3)
    A, y, noise_var, denoiser, x = build(case, data=None)[0]
    sol = vj.solve(A, y, denoiser, noise_var, truth=x)
    assert np.ptp(decibels(sol.history.nmse[20:30])) < 0.5
    assert nmse_db(sol.x, x) < decibels(sol.history.nmse[30]) - 10
    assert not sol.calibrated


def test_a_signal_that_one_pass_recovers_stays_in_the_model():
    case = Case("sparse", "fijl", "sparse", 2**12, 1, 1, math.inf, seed=0)
    A, y, noise_var, denoiser, x = build(case, data=None)[0]
    sol = vj.solve(A, y, denoiser, noise_var)
    assert sol.calibrated
    assert nmse_db(sol.x, x) < -110


@pytest.mark.slow
def test_iterating_on_at_the_floor_that_rounding_sets_is_no_failure():
    case = Case("spectrum", "five outliers", "sparse", 2**14, 0.3, 10, math.inf, seed=0)
    A, y, noise_var, denoiser, x = build(case, data=None)[0]
    for key in range(12):
        sol = vj.solve(A, y, denoiser, noise_var, tol=0, max_iters=200, key=key)
        assert sol.ok
        assert nmse_db(sol.x, x) < -100


@pytest.mark.slow
def test_a_noise_variance_learned_under_the_wrong_model_is_dropped(data):
    case = Case("imaging", "fourier", "image", 2**14, 0, 0, snr_db=35, seed=29)
    A, y, noise_var, denoiser, x = build(case, data)[0]
    told, learned = (psnr(vj.solve(A, y, denoiser, given).x, x) for given in (noise_var, None))
    assert learned > told - 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "dtype"), [((), "f8"), ((3,), "f4"), ((), "c8")])
def test_the_second_stage_takes_any_kind_of_image(float64, channels, dtype):
    x = camera()[:, :50]
    x = np.stack([x, x**2, 1 - x], -1) if channels else x * (1j if dtype == "c8" else 1)
    A = vj.convolution(np.ones((5, 5), "f4") / 25, x.shape, boundary="reflect")
    y = vj.measure(0, A, x.astype(dtype), 35)[0]
    sol = vj.solve(A, y, vj.wavelet())
    assert sol.x.dtype == dtype
    assert psnr(sol.x, x) > psnr(y, x) + 2


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [15, 25, 35])
def test_a_thresholding_denoiser_does_not_let_the_noise_through(snr_db):
    x, A = camera(), vj.convolution(np.ones((5, 5), "f4") / 25, (64, 64), boundary="reflect")
    for seed in range(3):
        y, noise_var = vj.measure(seed, A, x, snr_db)
        tuned = max(
            np.nanmax(pnp_admm(A, y, vj.wavelet(), sigma / 255, penalty, x, 30, 10))
            for sigma in (6, 16, 42)
            for penalty in (admm_penalty(weight, sigma, float(noise_var)) for weight in (0.3, 1))
        )
        assert psnr(vj.solve(A, y, vj.wavelet(), key=seed).x, x) > tuned - 1


@pytest.mark.parametrize("snr_db", [15, 25])
def test_a_mild_blur_does_not_let_the_noise_through(snr_db):
    profile = np.exp(-2.0 * np.arange(-6, 7) ** 2)
    x, A = camera(), vj.convolution(np.outer(profile, profile) / profile.sum() ** 2, (64, 64))
    y = vj.measure(0, A, x, snr_db)[0]
    assert psnr(vj.solve(A, y, vj.dncnn()).x, x) > psnr(y, x) + 2


@pytest.mark.slow
def test_an_artefact_that_feeds_itself_is_not_returned(data):
    A, y, noise_var, denoiser, x = build(Case("imaging", "ct", "image", 2**14, 0, 0, 25, 21), data)[
        0
    ]
    sol = vj.solve(A, y, denoiser, noise_var, truth=x)
    assert sol.ok
    assert decibels(sol.history.nmse[-1] / sol.history.nmse.min()) < 1


def test_baselines_are_tuned_to_the_top_of_their_grid():
    scores = climb(lambda a, b: -((a - 7) ** 2) - abs(b - 1), [range(10), range(9)], [(2, 5)])
    assert max(scores, key=scores.get) == (7, 1)
    assert len(scores) < 45


@pytest.mark.parametrize("snr_db", [10, 40])
def test_noise_is_learned_where_the_spectrum_cannot_reveal_it(snr_db):
    problem = sparse_problem(kappa=1, rate=1, snr_db=snr_db)
    sol = problem.solve(noise_var=None)
    assert sol.calibrated
    assert_allclose(sol.noise_var, problem.noise_var, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 8))
def test_the_level_does_not_cycle_until_the_iterations_run_out(data, seed):
    x = small_image(data, seed, 32)
    pairs = np.random.default_rng(seed).integers(1024, size=(2, 1024))
    A = vj.as_operator(np.eye(1024, dtype="f4")[pairs].sum(0), x.shape)
    y, _ = vj.measure(seed, A, x, 40)
    usual, patient = (vj.solve(A, y, vj.dncnn(), max_iters=most).x for most in (100, 400))
    assert psnr(usual, x) > psnr(patient, x) - 1
