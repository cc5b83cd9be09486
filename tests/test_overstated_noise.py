"""A noise_var far above the truth, as when σ is given for σ²."""

import jax
import numpy as np
import pytest
from common import camera, sparse_problem
from stress_parts.faults import blurred
from support.problems import decibels, imaging_operator, mean_square, psnr

import vampjax as vj
from vampjax import Status


def blur_problem(snr_db):
    A, _, _, x, _ = blurred(camera(), np.random.default_rng(0))
    return A, *vj.measure(0, A, x, snr_db), x


def test_a_standard_deviation_given_as_a_variance_is_named_and_the_remedy_works():
    A, y, noise_var, x = blur_problem(35)
    with pytest.warns(vj.SolveWarning, match="square of the noise's standard deviation"):
        sol = vj.solve(A, y, vj.dncnn(), noise_var**0.5)
    assert sol.status == Status.OVERSTATED_NOISE
    assert psnr(vj.solve(A, y, vj.dncnn()).x, x) > psnr(sol.x, x) + 1


@pytest.mark.parametrize(("snr_db", "factor"), [(20, 3), (70, 100)])
def test_a_noise_var_that_is_a_little_high_or_harmless_raises_no_alarm(snr_db, factor):
    A, y, noise_var, _ = blur_problem(snr_db)
    assert vj.solve(A, y, vj.dncnn(), factor * noise_var).ok


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fourier", "mri", "ct", "inpainting", "blocks"])
@pytest.mark.parametrize("factor", [300, 255**2])
def test_no_operator_hides_it_and_the_error_bar_covers_the_loss(kind, factor):
    x, A = camera(), imaging_operator(kind, 64, 0)
    y, noise_var = vj.measure(0, A, x, 20)
    with pytest.warns(vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn(), factor * noise_var)
    assert sol.status == Status.OVERSTATED_NOISE
    assert sol.mse > mean_square(sol.x - x) / 2


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1.5, 3, 10])
def test_the_error_bar_is_right_or_not_calibrated(factor):
    problem = sparse_problem(2**15, snr_db=30)
    sol = problem.solve(noise_var=factor * problem.noise_var)
    assert sol.calibrated or factor > 1
    assert not sol.calibrated or abs(decibels(sol.mse / mean_square(sol.x - problem.x))) < 1


@pytest.mark.slow
def test_a_batch_names_only_the_member_whose_variances_are_too_high():
    A, y, noise_var, _ = blur_problem(25)
    variances = np.array([1, 100])[:, None, None] * np.full(y.shape, noise_var)
    batch = jax.jit(jax.vmap(lambda v: vj.solve(A, y, vj.wavelet(), v)))(variances)
    assert batch.status.tolist() == [Status.CONVERGED, Status.OVERSTATED_NOISE]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fourier", "ct", "blur", "inpainting"])
def test_a_picture_that_is_truly_lost_in_noise_has_a_large_error_bar(kind):
    x, A = camera(), imaging_operator(kind, 64, 0)
    y, noise_var = vj.measure(0, A, x, -20)
    sol = vj.solve(A, y, vj.dncnn(), noise_var)
    assert sol.ok
    assert sol.mse > mean_square(sol.x - x) / 2
