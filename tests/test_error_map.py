"""Denoisers that take a map of noise or predict their own errors, and `sol.error_map`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FIXTURES, PRIOR, camera, nmse_db, noisy, sparse_problem
from flax import struct
from numpy.testing import assert_allclose
from support.problems import (
    decibels,
    load_image,
    mean_square,
    psnr,
    sparse_signal,
    tile_correlation,
)

import vampjax as vj
from vampjax.denoisers.divergence import sign_probe


@pytest.mark.parametrize(
    ("denoiser", "shape"),
    [
        (vj.dncnn(), (64, 64)),
        (vj.wavelet(2), (64, 64)),
        (vj.wavelet(1), (64, 64, 3)),
        (vj.sparse(), (4096,)),
        (vj.soft_threshold(), (4096,)),
        (PRIOR, (4096,)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_map_of_the_noise_beats_its_mean_and_a_flat_one_equals_it(denoiser, shape):
    x = sparse_signal(4096, 0.05, 0) if len(shape) == 1 else (np.ones(shape, "f4").T * camera()).T
    sigma = np.where(np.indices(shape)[0] < shape[0] // 2 + 1, 0.01, 0.2).astype("f4")
    r, mean = noisy(x, sigma), np.mean(sigma**2)
    plain = denoiser(r, mean)
    assert nmse_db(denoiser(r, sigma**2), x) < nmse_db(plain, x) - 1
    assert nmse_db(denoiser(r, np.full(shape, mean)), np.asarray(plain)) < -40


def test_noisy_patches_among_quiet_ones_get_the_finer_net():
    x, is_noisy = camera(), (np.indices((64, 64)) // 16).sum(0) % 2 == 0
    sigma = np.where(is_noisy, 1.5 * x.std(), 0.03).astype("f4")
    nets = vj.dncnn(), vj.dncnn().replace(switch=1e-3)
    chosen, light = (net(noisy(x, sigma), sigma**2)[is_noisy] for net in nets)
    assert psnr(chosen, x[is_noisy]) > psnr(light, x[is_noisy]) + 0.2


def test_a_map_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="a map of the signal's shape"):
        vj.dncnn()(camera(), np.ones((8, 8)))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [5, 25, 100])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_net_predicts_its_error_and_its_divergence(sigma, is_complex):
    x, variance = camera(256), jnp.float32((sigma / 255) ** 2 * (1 + is_complex))
    r = noisy(x, sigma / 255)
    if is_complex:
        x, r = x + 1j * x.T, r + 1j * noisy(x.T, sigma / 255, seed=1)
    estimate, errors, slopes = vj.dncnn().with_errors(r, variance)
    plain, divergence = vj.dncnn().with_divergence(r, variance, sign_probe(jax.random.key(0), r))
    assert_allclose(estimate, plain, atol=1e-4)
    assert_allclose(slopes.mean(), divergence, rtol=0.15)
    assert abs(decibels(errors.mean() / mean_square(estimate - x))) < 1


@pytest.mark.parametrize(("strength", "colour"), [(1.3, 0), (1, 0.6)])
def test_noise_that_is_not_as_told_does_not_become_texture(strength, colour):
    white = noisy(np.zeros((65, 64), "f4"), 0.15)
    noise = strength * (white[1:] + colour * white[:-1]) / np.hypot(1, colour)
    x = np.float32(np.indices((64, 64))[1] > 30)
    assert mean_square(vj.dncnn()(x + noise, 0.15**2) - x) < 0.1 * mean_square(noise)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [15, 25, 50])
def test_the_sharper_nets_are_a_tenth_of_a_decibel_ahead_of_the_calmer(sigma, data):
    def gain(x):
        r, variance = noisy(x, sigma / 255), (sigma / 255) ** 2
        return psnr(vj.dncnn()(r, variance), x) - psnr(vj.dncnn().steady(r, variance), x)

    assert np.mean([gain(load_image(path)) for path in (data / "set11").glob("*.png")]) > 0.1


def _recovery(denoiser, side=128):
    x, A = camera(side), vj.fijl(0, (side, side), 0.2, 10)
    return vj.solve(A, vj.measure(0, A, x, 40)[0], denoiser), x


@pytest.mark.slow
def test_the_error_map_shows_where_the_errors_are():
    sol, x = _recovery(vj.dncnn(), 256)
    assert_allclose(sol.error_map.mean(), sol.mse, rtol=1e-4)
    assert tile_correlation(sol.error_map, (sol.x - x) ** 2) > 0.8


class _Misjudging(struct.PyTreeNode):
    net: object
    factor: float
    knows_errors = True

    def __call__(self, noisy, variance):
        return self.net(noisy, variance)

    def with_errors(self, noisy, variance):
        estimate, errors, slopes = self.net.with_errors(noisy, variance)
        return estimate, errors, self.factor * slopes


@pytest.mark.slow
def test_a_wrong_prediction_of_the_divergence_is_caught_and_corrected():
    probed, x = _recovery(jax.tree_util.Partial(lambda net, *v: net(*v), vj.dncnn()))
    for factor in 0.02, 0.3, 1.0, 2.5:
        sol = _recovery(_Misjudging(vj.dncnn(), factor))[0]
        assert sol.calibrated
        assert psnr(sol.x, x) > psnr(probed.x, x) - 0.15
        assert abs(decibels(sol.mse / mean_square(sol.x - x))) < 1


def test_the_error_map_is_flat_where_the_denoiser_predicts_none():
    sol = sparse_problem().solve()
    assert_allclose(sol.error_map, np.full(sol.x.shape, sol.mse))
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), sol)
    assert_allclose(batch.error_map, np.full(batch.x.shape, sol.mse))


@pytest.mark.slow
def test_weights_of_format_1_solve_with_the_jvp():
    old = vj.dncnn(FIXTURES / "weights-v1.npz")
    with pytest.raises(ValueError, match="predict no errors"):
        old.with_errors(camera(), 0.01)
    # The fixture's nets are toys, but the calmer ones are a file of that format too.
    sol, x = _recovery(vj.dncnn().steady, 64)
    assert sol.calibrated
    assert psnr(sol.x, x) > psnr(_recovery(vj.dncnn(), 64)[0].x, x) - 0.5
    assert np.ptp(sol.error_map) == 0
