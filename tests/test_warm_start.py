"""x0: an earlier solution saves iterations, and any other start does little harm."""

import numpy as np
import pytest
from common import PRIOR, camera, nmse_db, sparse_problem
from scipy.ndimage import shift
from stress_parts.grid import small_image
from support.problems import decibels, imaging_operator, mean_square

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
@pytest.mark.parametrize("kind", ["fijl", "fourier", "inpainting"])
def test_the_next_picture_takes_under_half_the_iterations_and_is_as_good(kind):
    x = camera(128)
    later = 1.01 * shift(x, (0.1, 0.05), order=1, mode="nearest")
    A = vj.fijl(0, x.shape, 0.25, 10) if kind == "fijl" else imaging_operator(kind, 128, 0)
    cold, warm = _frames(A, x, later, vj.dncnn())
    assert warm.ok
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
    assert warm.num_iters < cold.num_iters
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
