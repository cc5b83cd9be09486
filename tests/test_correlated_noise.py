"""Deblurring under errors that neighbouring entries of y share."""

import blurs
import defects
import jax
import numpy as np
import pytest
import scipy.ndimage
from blurs import as_jpeg, best_ridge_psnr
from common import camera
from stress_parts.faults import KERNEL
from support.problems import decibels, mean_square, psnr

import vampjax as vj
from vampjax import Status
from vampjax.default.correlated import _spectra, equivalent_variance
from vampjax.operators.flat import Flat, flatten

DISC = np.hypot(*np.indices((9, 9)) - 4) < 3.5
KERNELS = {"gaussian": KERNEL, "disc": DISC / DISC.sum(), "streak": np.eye(9) / 9}


def shared_noise(shape, width, seed=0):
    white = np.random.default_rng(seed).standard_normal(shape)
    noise = scipy.ndimage.gaussian_filter(white, width, mode="wrap", axes=(0, 1))
    return noise / noise.std()


def found_variance(A, y, x, channels=1):
    """It does not matter which x the residual belongs to."""
    y = y.astype("c8" if np.iscomplexobj(y) else "f4")
    arguments = Flat.of(A, y), channels, flatten(x.astype(y.dtype)), flatten(y - A(x))
    return float(jax.jit(equivalent_variance, static_argnums=1)(*arguments))


@pytest.mark.parametrize("kernel", KERNELS)
def test_white_noise_and_wrong_borders_never_pass_for_shared_noise(kernel):
    A, rng = vj.convolution(KERNELS[kernel], (64, 64)), np.random.default_rng(0)
    stripes = camera() + 0.2 * np.sin(1.1 * np.arange(64))
    for x in (camera(), camera().T, stripes, rng.random((64, 64)), rng.random((64, 64)) ** 12):
        for mode, sigma in [("wrap", 0), ("wrap", 0.002), ("wrap", 0.03), ("reflect", 0.005)]:
            y = scipy.ndimage.convolve(x, KERNELS[kernel], mode=mode)
            assert found_variance(A, y + sigma * rng.standard_normal(x.shape), x) == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_variance_found_serves_a_wiener_filter_nearly_as_well_as_the_best(seed):
    rng = np.random.default_rng(seed)
    width, sigma = rng.uniform(0.6, 1), rng.uniform(0.01, 0.03)
    radius = np.add.outer(*[np.fft.fftfreq(64) ** 2] * 2)
    signal, noise = 2e-3 / (radius + 1e-3), np.exp(-((2 * np.pi * width) ** 2) * radius)
    noise *= sigma**2 / noise.mean()
    x, w = (
        np.fft.ifft2(np.sqrt(power) * np.fft.fft2(rng.standard_normal((64, 64)))).real
        for power in (signal, noise)
    )
    response = abs(np.fft.fft2(KERNEL, x.shape)) ** 2

    def error(variance):
        errors = signal * variance**2 + response * noise * signal**2
        return np.mean(errors / (response * signal + variance) ** 2)

    A, least = vj.convolution(KERNEL, x.shape), min(map(error, np.logspace(-6, 0, 60)))
    assert decibels(error(found_variance(A, A(x) + w, x)) / least) < 0.3


@pytest.mark.parametrize(("stride", "turn"), [(1, 1), (2, 1), (3, 1), (2, 1j)])
def test_the_spectra_are_those_of_y_and_of_a_dense_gram_matrix(stride, turn):
    rng, shape = np.random.default_rng(stride), (18, 24)
    real, x = rng.random((5, 3)), rng.standard_normal(shape, "f4")
    parts = [vj.convolution(kernel, shape, stride) for kernel in (real, real[::-1] ** 2)]
    A = vj.as_operator(lambda x: parts[0](x) + turn * parts[1](x), shape)
    y = A(x) + np.float32(shared_noise(A.output_shape, 1))
    whole, response = _spectra(Flat.of(A, y), 1, x.ravel(), flatten(y - A(x)))
    expected = np.fft.fft2(y - y.mean(), norm="ortho") / (1 if turn == 1 else np.sqrt(2))
    np.testing.assert_allclose(whole, expected, atol=1e-4)
    matrix = jax.vmap(A)(np.eye(x.size, dtype="f4").reshape(-1, *shape)).reshape(x.size, -1).T
    column = (matrix @ matrix[0].conj()).reshape(y.shape)
    np.testing.assert_allclose(response, np.fft.fft2(column).real, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_jpeg_is_not_amplified_at_a_stride():
    kernel = blurs.KERNELS[0](2)
    A, x = vj.convolution(kernel / kernel.sum(), (128, 128), 2), camera(128)
    y = as_jpeg(np.asarray(A(x)), 75)
    with pytest.warns(vj.SolveWarning):
        sol = vj.solve(A, y, vj.dncnn())
    assert sol.status == Status.CORRELATED
    assert psnr(sol.x, x) > defects.best_ridge_psnr(A, y, np.float32(x))


@pytest.mark.parametrize("layout", ["valid", "colour", "complex"])
def test_each_layout_of_y_shows_about_the_same_variance(layout):
    x, plain = camera(), vj.convolution(KERNEL, (64, 64))
    expected = found_variance(plain, plain(x) + 0.02 * shared_noise(x.shape, 0.8), x)
    x = {"valid": x, "colour": np.dstack([x, x.T, 1 - x]), "complex": x + 1j * x.T}[layout]
    A = vj.convolution(KERNEL, x.shape, boundary="valid" if layout == "valid" else "wrap")
    y = A(x) + 0.02 * shared_noise(A.output_shape, 0.8)
    if layout == "complex":
        y += 0.02j * shared_noise(x.shape, 0.8, seed=1)
    assert 0.4 < found_variance(A, y, x, 3 if layout == "colour" else 1) / expected < 2.5


@pytest.mark.parametrize(
    ("kernel", "width", "sigma"),
    [
        ("gaussian", 0.7, 0.02),
        pytest.param("gaussian", 1, 0.007, marks=pytest.mark.slow),
        pytest.param("disc", 0.8, 0.02, marks=pytest.mark.slow),
        pytest.param("streak", 0.7, 0.03, marks=pytest.mark.slow),
    ],
)
def test_the_solve_beats_a_ridge_regression_tuned_on_the_truth(kernel, width, sigma):
    x, A = camera(), vj.convolution(KERNELS[kernel], (64, 64))
    y = np.asarray(A(x)) + sigma * shared_noise(x.shape, width)
    with pytest.warns(vj.SolveWarning, match="correlated"):
        sol = vj.solve(A, y, vj.dncnn())
    assert sol.status == Status.CORRELATED
    assert psnr(sol.x, x) > best_ridge_psnr(KERNELS[kernel], y, x)

    accepted = vj.solve(A, y, vj.dncnn(), float(sol.noise_var))
    assert accepted.ok
    assert psnr(accepted.x, x) > psnr(sol.x, x) - 0.5


@pytest.mark.slow
def test_a_texture_that_a_wrong_kernel_makes_pass_for_noise_is_not_ok():
    x = 0.5 + 0.1 * shared_noise((64, 64), 1)
    y = scipy.ndimage.uniform_filter(x, 3, mode="wrap") + 0.003 * shared_noise(x.shape, 0, seed=1)
    with pytest.warns(vj.SolveWarning, match="kernel"):
        vj.solve(vj.convolution(KERNELS["disc"], x.shape), y, vj.dncnn())


@pytest.mark.slow
def test_a_jpeg_is_deblurred_or_named():
    x, A = camera(), vj.convolution(KERNEL, (64, 64))
    y = as_jpeg(np.asarray(A(x)), 75)
    sol = jax.jit(vj.solve)(A, y, vj.dncnn())
    assert psnr(sol.x, x) > best_ridge_psnr(KERNEL, y, x) or not sol.ok


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.8, 1, 1.1])
def test_a_kernel_far_too_wide_is_not_excused_as_noise(width):
    x = camera()
    y = scipy.ndimage.gaussian_filter(x, width, mode="wrap") + 0.003 * shared_noise(x.shape, 0)
    with pytest.warns(vj.SolveWarning, match="kernel"):
        sol = vj.solve(vj.convolution(KERNEL, x.shape), y, vj.dncnn())
    assert sol.status in (Status.CORRELATED, Status.AMPLIFIED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_a_batch_repeats_only_the_solves_that_need_it():
    x, A = camera(), vj.convolution(KERNEL, (64, 64))
    ys = np.stack([A(x) + 0.02 * shared_noise(x.shape, width) for width in (0, 0.8)])
    batch = jax.vmap(lambda y: vj.solve(A, y, vj.wavelet()))(ys)
    assert batch.ok[0]
    assert batch.status[1] == Status.CORRELATED
    for estimate, y in zip(batch.x, ys, strict=True):
        assert mean_square(estimate - vj.solve(A, y, vj.wavelet()).x) < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vampjax.SolveWarning")
def test_the_gradient_is_that_of_the_repeated_solve():
    x, A = camera(), vj.convolution(KERNEL, (64, 64))
    y, direction = A(x) + 0.02 * shared_noise(x.shape, 0.8), A(x.T - x.mean())

    def overlap(step):
        sol = vj.solve(A, y + step * direction, vj.wavelet(), tol=1e-5, max_iters=200)
        return (sol.x * (x.T - x.mean())).sum()

    slope = float(overlap(0.05) - overlap(-0.05)) / 0.1
    assert float(jax.grad(overlap)(0.0)) == pytest.approx(slope, rel=0.1)
