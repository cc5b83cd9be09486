"""The default solve on each kind of signal, operator and denoiser that users bring."""

import jax
import numpy as np
import pylops
import pytest
import skimage.data
import skimage.restoration
from common import PRIOR, camera, nmse_db, sparse_problem
from numpy.testing import assert_allclose
from support.problems import psnr, sparse_signal

import vampjax as vj


def recover(A, x, denoiser, **settings):
    y, noise_var = vj.measure(0, A, x, 40)
    return vj.solve(A, y, denoiser, **settings), noise_var


@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_measurements_of_real_and_complex_signals(is_complex):
    x = sparse_signal(2**13, 0.05, 0)
    x = x * np.exp(1j * np.arange(x.size)).astype(np.complex64) if is_complex else x
    mask = np.random.default_rng(0).random(x.size) < 0.3
    sol, noise_var = recover(vj.fourier(mask, key=0, dtype=x.dtype), x, PRIOR)
    assert sol.x.dtype == x.dtype
    assert nmse_db(sol.x, x) < -42
    assert_allclose(sol.noise_var, noise_var, rtol=0.25)
    assert_allclose(sol.mse, np.mean(np.abs(sol.x - x) ** 2), rtol=0.3)


@pytest.mark.slow
def test_exact_on_a_dense_complex_matrix_agrees_with_the_default():
    rng, x = np.random.default_rng(0), sparse_signal(600, 0.05, 0)
    A = vj.as_operator(rng.standard_normal((120, 600, 2)) @ [1, 1j], dtype=float)
    y, noise_var = vj.measure(0, A, x, 40)
    exact, default = (vj.solve(A, y, PRIOR, noise_var, method).x for method in (vj.Exact(), None))
    assert nmse_db(exact, x) < -42
    assert abs(nmse_db(default, x) - nmse_db(exact, x)) < 1


@pytest.mark.slow
def test_colour_image():
    x = (skimage.data.astronaut().reshape(64, 8, 64, 8, 3).mean((1, 3)) / 255).astype(np.float32)
    sol, _ = recover(vj.fijl(0, x.shape, 0.25, 10), x, vj.dncnn())
    assert psnr(sol.x, x) > 24


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3001,), (20, 18, 16)])
def test_lines_and_volumes_with_wavelets(shape):
    radius = np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1).T
    x = np.exp(-20 * radius**2).astype(np.float32)
    sol, _ = recover(vj.fijl(0, shape, 0.3, 10), x, vj.wavelet())
    assert nmse_db(sol.x, x) < -25


@pytest.mark.slow
def test_a_scikit_image_denoiser():
    def total_variation(noisy, variance):
        return skimage.restoration.denoise_tv_chambolle(noisy, weight=variance**0.5)

    x = camera()
    sol, _ = recover(vj.fijl(0, x.shape, 0.3, 10), x, vj.host_denoiser(total_variation))
    assert psnr(sol.x, x) > 25


@pytest.mark.slow
def test_a_pylops_operator_equals_its_matrix():
    x, rng = sparse_signal(1024, 0.05, 0), np.random.default_rng(0)
    source = pylops.Restriction(1024, rng.permutation(1024)[:400]) @ pylops.signalprocessing.DCT(
        1024
    )
    on_host, dense = (recover(vj.as_operator(A), x, PRIOR)[0] for A in (source, source.todense()))
    assert nmse_db(on_host.x, x) < -38
    assert nmse_db(on_host.x, np.asarray(dense.x)) < -45


def test_integer_masks_and_counts():
    rng = np.random.default_rng(0)
    masks, x = rng.integers(2, size=(400, 1024), dtype=np.uint8), 200 * (rng.random(1024) < 0.04)
    sol = vj.solve(vj.as_operator(masks), masks @ x, vj.soft_threshold())
    assert np.abs(sol.x - x).max() < 0.5


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (65535, 0), (2, -1), (1e-6, 0)])
def test_an_images_range_does_not_matter(scale, offset):
    x, A = camera(), vj.fijl(0, (64, 64), 0.3, 100)
    y, _ = vj.measure(0, A, x, 40)
    shifted = vj.solve(A, scale * y + offset * A(np.ones_like(x)), vj.dncnn())
    assert abs(psnr((shifted.x - offset) / scale, x) - psnr(vj.solve(A, y, vj.dncnn()).x, x)) < 0.2


def test_constant_image():
    A = vj.fijl(0, (64, 64), 0.3, 100)
    assert_allclose(vj.solve(A, A(np.full((64, 64), 7)), vj.dncnn()).x, 7, rtol=1e-3)


@pytest.mark.slow
def test_float64_recovers_beyond_float32(float64):
    problem = sparse_problem(snr_db=np.inf, kappa=10)
    assert nmse_db(problem.solve().x, problem.x) < -200
    single = jax.eval_shape(lambda: problem._replace(y=problem.y.astype("f4")).solve())
    assert single.x.dtype == single.mse.dtype == np.float32


@pytest.mark.slow
def test_a_named_method_learns_the_noise_too():
    problem = sparse_problem()
    sol = problem.solve(method=vj.Exact(), noise_var=None)
    assert_allclose(sol.noise_var, problem.noise_var, rtol=0.2)
