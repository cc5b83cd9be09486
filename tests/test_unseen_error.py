"""The error bar and the error map of a picture that A sees only in part."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import camera
from instruments import INSTRUMENTS, scan
from numpy.testing import assert_allclose
from support.problems import decibels, mean_square, psnr, smooth_phase, tile_correlation
from support.ridge import best_ridge_psnr

import vampjax as vj
from vampjax.default.blindness import _unseen, _Waves
from vampjax.driver import Iterate
from vampjax.problem.setup import Inputs

LENSLESS = "a lensless camera's separable mask"


def waves_of(A, x):
    return _Waves(Inputs.of(A, A(x), None, None, 1, jax.random.key(0)).setup())


def excess_db(sol, x):
    return decibels(sol.mse / mean_square(sol.x - x))


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((50,), "f4"), ((9, 12), "f4"), ((9, 12), "c8"), ((9, 12, 3), "f4"), ((6, 7, 8), "f4")],
)
def test_the_waves_are_an_orthonormal_basis(shape, dtype):
    waves = waves_of(vj.as_operator(lambda x: 2 * x, shape, dtype=dtype), np.ones(shape, dtype))
    x = np.float32(np.random.default_rng(0).standard_normal(np.prod(waves.layout)))
    assert_allclose(jnp.sum(waves.of(x) ** 2), np.sum(x**2), rtol=1e-5)
    assert_allclose(waves.signal(waves.of(x)), x, atol=1e-5)


def test_the_draw_is_recovered_by_its_wiener_estimate():
    x, noise_var, keys = camera(16), jnp.float32(1e-3), jax.random.split(jax.random.key(0), 300)
    matrix = np.random.default_rng(0).standard_normal((100, x.size)) * (np.arange(x.size) > 60)
    waves = waves_of(vj.as_operator(np.float32(matrix), x.shape), x)
    found = Iterate(jnp.ravel(x), 1, jnp.float32(0), noise_var, None)
    missed = jax.jit(jax.vmap(lambda key: _unseen(waves, found, 200, key)[1]))(keys)

    units = np.eye(x.size, dtype="f4").reshape(-1, *waves.layout) * waves.deviations(found.x)
    root = np.float64(jax.vmap(waves.signal)(units)).T
    seen = np.float64(jax.vmap(waves.setup.problem.A)(np.float32(root.T))).T
    posterior = root @ np.linalg.inv(np.eye(x.size) + seen.T @ seen / float(noise_var)) @ root.T
    assert_allclose(np.mean(missed**2, 0), np.diag(posterior), rtol=0.35)
    assert_allclose(np.mean(missed**2), np.trace(posterior) / x.size, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["k-space at uniform random", "a missing wedge"])
@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
def test_the_bar_is_right_for_pictures_whose_power_falls_as_assumed(kind, denoiser):
    """In the mean, because a few low frequencies carry the error of each."""
    radii = np.maximum(np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)), 1 / 64)
    whites = np.random.default_rng(0).standard_normal((12, 64, 64))
    xs = np.float32(np.fft.ifft2(np.fft.fft2(whites) / radii).real)
    sols = [vj.solve(*scan(kind, x, 2 + 3 * n), denoiser(), key=n) for n, x in enumerate(xs)]
    error = mean_square(np.stack([sol.x for sol in sols]) - xs)
    assert not any(sol.calibrated for sol in sols)
    assert abs(decibels(np.mean([sol.mse for sol in sols]) / error)) < 3


@pytest.mark.slow
def test_one_huge_gain_does_not_pass_for_blindness():
    x, mask = camera(128), np.random.default_rng(2).random((128, 128)) < 0.5
    A = vj.convolution(np.float32(mask), x.shape)
    assert abs(excess_db(vj.solve(A, vj.measure(0, A, x, 85)[0], vj.dncnn()), x)) < 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a field measured from afar", "a quarter of the resolution"])
def test_the_map_follows_the_error_under_a_strong_blur(kind):
    x = camera(128)
    sol = vj.solve(*scan(kind, x, 1), vj.dncnn())
    assert tile_correlation(sol.error_map, (sol.x - x) ** 2) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("form", ["grey", "colour", "complex"])
def test_the_map_shows_a_hole(form):
    x, is_seen = camera(), np.ones((64, 64), "f4")
    is_seen[4:28, 38:62] = 0
    if form == "colour":
        x, is_seen = np.dstack([x, x**2, 1 - x]), np.dstack([is_seen] * 3)
    if form == "complex":
        x = np.complex64(x * smooth_phase(64, 0))
    A = vj.as_operator(lambda x: is_seen * x, x.shape, dtype=x.dtype)
    sol = vj.solve(A, vj.measure(0, A, x, 35)[0], vj.dncnn())
    flat_sky = sol.error_map[:12, :12]
    assert sol.error_map[8:24, 42:58].mean() > 3 * flat_sky.mean()
    assert_allclose(sol.error_map.mean(), sol.mse, rtol=1e-4)


@pytest.mark.slow
def test_the_bar_is_the_same_in_a_batch_and_in_any_units():
    A, y = scan("k-space at uniform random", camera(), 2)
    scales = np.float32([1, 2.0**-40, 2.0**40])
    alone = vj.solve(A, y, vj.wavelet())
    batch = jax.vmap(lambda scale: vj.solve(A, scale * y, vj.wavelet()))(scales)
    assert alone.mse > 2 * alone.history.mse[-1]
    assert_allclose(batch.mse / scales**2, alone.mse, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_vamp_hands_over_where_it_is_stuck_at_a_coarse_picture(seed):
    x, rng = camera(128), np.random.default_rng(seed)
    A = INSTRUMENTS[LENSLESS](len(x), rng)
    sigma = np.std(A(x - x.mean())) * 10 ** (-(15 + seed) / 20)
    y = np.float32(A(x) + sigma * rng.standard_normal(A.output_shape))
    sol = vj.solve(A, y, vj.dncnn())
    assert sol.ok
    assert psnr(sol.x, x) > best_ridge_psnr(A, y, x, -3, 100) + 3
