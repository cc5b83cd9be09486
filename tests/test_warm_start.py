"""x0: an earlier solution saves iterations, and any other start does little harm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PRIOR, camera, nmse_db, sparse_problem
from jax.tree_util import Partial
from scipy.ndimage import distance_transform_edt, shift
from stress_parts.grid import small_image
from support.problems import back_projection, decibels, imaging_operator, mean_square

import vampjax as vj


def _frames(A, x, later, denoiser):
    """The later frame, solved cold and from the earlier one."""
    first, second = (vj.measure(seed, A, signal, 40)[0] for seed, signal in enumerate((x, later)))
    x0 = vj.solve(A, first, denoiser).x
    return vj.solve(A, second, denoiser), vj.solve(A, second, denoiser, x0=x0)


def test_the_next_sparse_frame_takes_under_half_the_iterations():
    A, x, *_ = sparse_problem(seed=2)
    later = x * (1 + 0.01 * np.random.default_rng(0).standard_normal(x.shape))
    cold, warm = _frames(A, x, later, PRIOR)
    assert warm.num_iters < cold.num_iters / 2
    assert nmse_db(warm.x, later) < nmse_db(cold.x, later) + 0.2
    assert warm.calibrated


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fijl", "fourier", "inpainting", "blur", "mri"])
def test_the_next_picture_takes_under_half_the_iterations_and_is_as_good(kind):
    x = camera(128)
    later = 1.01 * shift(x, (0.1, 0.05), order=1, mode="nearest")
    A = vj.fijl(0, x.shape, 0.25, 10) if kind == "fijl" else imaging_operator(kind, 128, 0)
    cold, warm = _frames(A, x, later, vj.dncnn())
    assert warm.ok
    assert warm.num_iters < cold.num_iters / 2
    assert nmse_db(warm.x, later) < nmse_db(cold.x, later) + 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_next_sinogram_takes_under_half_the_iterations(data, seed):
    x = small_image(data, seed, 96)
    later = 1.01 * shift(x, (0.1, 0.05), order=1, mode="nearest")
    cold, warm = _frames(imaging_operator("ct", 96, seed), x, later, vj.dncnn())
    assert warm.num_iters < cold.num_iters / 2
    assert nmse_db(warm.x, later) < nmse_db(cold.x, later) + 0.2


@pytest.mark.slow
def test_a_start_whose_error_the_blocks_hardly_see_stays_in_the_first_stage(data):
    x, A = small_image(data, 2, 128), imaging_operator("blocks", 128, 2)
    later = 1.01 * shift(x, (0.1, 0.05), order=1, mode="nearest")
    first, second = vj.measure(2, A, x, 50), vj.measure(52, A, later, 50)
    x0 = vj.solve(A, first[0], vj.dncnn(), first[1]).x
    cold, warm = (vj.solve(A, second[0], vj.dncnn(), second[1], x0=x) for x in (None, x0))
    assert warm.calibrated
    assert warm.num_iters < cold.num_iters / 2
    assert nmse_db(warm.x, later) < nmse_db(cold.x, later) + 0.2


@pytest.mark.parametrize("kind", ["least squares", "garbage", "zero", "truth"])
def test_no_start_hides_its_error(kind):
    problem = A, x, y, _ = sparse_problem()
    starts = {"least squares": A.adjoint(y / A.singular_values**2), "garbage": 1e30 * x[::-1]}
    sol = problem.solve(x0=(starts | {"zero": 0 * x, "truth": x})[kind])
    assert sol.calibrated
    assert nmse_db(sol.x, x) < nmse_db(problem.solve().x, x) + 0.3
    assert abs(decibels(sol.mse / mean_square(sol.x - x))) < 1


@pytest.mark.slow
@pytest.mark.parametrize("is_told", [False, True])
def test_a_noisy_scan_solved_again_from_its_own_solution_keeps_it(is_told):
    x, A = camera(128), imaging_operator("fourier", 128, 3)
    y, noise_var = vj.measure(3, A, x, 15)
    arguments = A, y, vj.dncnn(), noise_var if is_told else None
    first = vj.solve(*arguments)
    again = vj.solve(*arguments, x0=first.x)
    assert again.ok
    assert nmse_db(again.x, x) < nmse_db(first.x, x) + 0.2


def _assert_as_good(warm, cold, x):
    assert warm.ok
    assert warm.calibrated == cold.calibrated
    assert nmse_db(warm.x, x) < nmse_db(cold.x, x) + 0.5


@pytest.mark.parametrize("snr_db", [15, 40, 60])
@pytest.mark.parametrize("is_told", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "prior", [PRIOR, pytest.param(vj.soft_threshold(), marks=pytest.mark.slow)], ids=["bg", "soft"]
)
def test_a_start_that_fits_y_exactly_is_not_taken_for_the_answer(prior, is_told, snr_db):
    A, x, *_ = sparse_problem(kappa=1)
    y, noise_var = vj.measure(1, A, x, snr_db)
    arguments = A, y, prior, noise_var if is_told else None
    _assert_as_good(vj.solve(*arguments, x0=back_projection(A, y)), vj.solve(*arguments), x)


def test_the_truth_without_noise_stays():
    A, x, *_ = sparse_problem(kappa=1)
    sol = vj.solve(A, A(x), PRIOR, x0=x)
    assert sol.ok
    assert sol.num_iters <= 3
    assert nmse_db(sol.x, x) < -100


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single coil", "mri"])
def test_a_zero_filled_scan_is_no_worse_a_start_than_none(kind):
    x, A = camera(64), imaging_operator(kind, 64, 0)
    y, _ = vj.measure(0, A, x, 50)
    warm, cold = (vj.solve(A, y, vj.dncnn(), x0=x0) for x0 in (back_projection(A, y), None))
    _assert_as_good(warm, cold, x)


@pytest.mark.slow
def test_an_error_bar_blown_up_by_a_back_projection_does_not_end_the_solve():
    x, A = camera(128), imaging_operator("blocks", 128, 0)
    for seed, snr_db in enumerate([20, 30, 40]):
        y, _ = vj.measure(seed, A, x, snr_db)
        warm, cold = (vj.solve(A, y, vj.dncnn(), x0=x0) for x0 in (back_projection(A, y), None))
        _assert_as_good(warm, cold, x)
        assert abs(decibels(warm.mse / cold.mse)) < 1


def _masked():
    x, is_seen = camera(64), np.random.default_rng(0).random((64, 64)) < 0.5
    A = vj.as_operator(Partial(jnp.multiply, is_seen.astype("f4")), x.shape)
    return A, x, np.asarray(vj.measure(0, A, x, 40)[0]) * is_seen, is_seen


@pytest.mark.slow
@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
def test_holes_filled_by_hand_are_filled_anew(denoiser):
    A, x, y, is_seen = _masked()
    nearest = y[tuple(distance_transform_edt(~is_seen, return_indices=True)[1])]
    cold = vj.solve(A, y, denoiser())
    for x0 in (y, np.where(is_seen, y, y[is_seen].mean()), nearest):
        _assert_as_good(vj.solve(A, y, denoiser(), x0=x0), cold, x)


@pytest.mark.slow
def test_each_member_of_a_batch_keeps_or_drops_its_own_start():
    A, x, y, _ = _masked()
    cold = vj.solve(A, y, vj.wavelet())
    batch = jax.jit(jax.vmap(lambda x0: vj.solve(A, y, vj.wavelet(), x0=x0)))(np.stack([y, cold.x]))
    assert batch.ok.all()
    assert batch.num_iters[1] < batch.num_iters[0] / 2
    assert max(nmse_db(found, x) for found in batch.x) < nmse_db(cold.x, x) + 0.5


@pytest.mark.slow
def test_the_counts_themselves_are_no_worse_a_start_than_none():
    A, x, _, is_seen = _masked()
    y = np.random.default_rng(0).poisson(2000 * x * is_seen).astype("f4") / 2000
    warm, cold = (
        vj.solve(A, y, vj.wavelet(), noise=vj.poisson(1 / 2000), x0=x0) for x0 in (y, None)
    )
    _assert_as_good(warm, cold, x)
