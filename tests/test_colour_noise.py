"""Noise that the channels of a picture share, and limits that each has of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blurs import KERNELS, best_ridge_psnr
from common import camera, noisy
from numpy.testing import assert_allclose, assert_array_equal
from support.problems import psnr

import vampjax as vj
from vampjax.default.readings import Holdout, _mean_squares
from vampjax.default.saturation import saturation
from vampjax.problem.setup import Inputs

KERNEL = KERNELS[1](1.3) / KERNELS[1](1.3).sum()
BLUR = vj.convolution(KERNEL, (64, 64, 3))
SIGMA = 0.01


def tinted():
    return np.float32(camera()[..., None] + 0.2 * camera().T[..., None] * [1, 0, -1])


def shared_noise(share, shape, seed=0):
    rng = np.random.default_rng(seed)
    common, own = rng.standard_normal((*shape[:-1], 1)), rng.standard_normal(shape)
    return np.float32(np.sqrt(share) * common + np.sqrt(1 - share) * own)


def inputs_of(A, y):
    return Inputs.of(A, y, None, None, A.input_shape[-1], jax.random.key(0))


@pytest.mark.parametrize("is_flattened", [False, True])
def test_a_pixel_is_held_out_with_all_its_colours(is_flattened):
    A = vj.as_operator(lambda x: BLUR(x).ravel(), BLUR.input_shape) if is_flattened else BLUR
    inputs = inputs_of(A, A(tinted()))
    holdout = Holdout.of(inputs, inputs.y - inputs.y.mean(), inputs.live_rows, jax.random.key(1))
    is_held = holdout.is_held.reshape(-1, 3)
    assert_array_equal(is_held.any(1), is_held.all(1))
    assert 0.08 < is_held.mean() < 0.12


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_noisiest_plane_has_the_top_eigenvalue_of_the_colours(share):
    noise = shared_noise(share, (20000, 3)).reshape(1, -1)
    assert_allclose(_mean_squares(noise, jnp.ones(noise.shape, bool), 3), 1 + 2 * share, rtol=0.03)
    # A mosaic has one colour per pixel, and so nothing to share.
    is_measured = np.eye(3, dtype=bool)[np.arange(20000) % 3].reshape(1, -1)
    assert_allclose(_mean_squares(noise, is_measured, 3), 1, rtol=0.04)


def test_one_colour_can_saturate_alone_and_an_opaque_alpha_does_not():
    def loss(y):
        inputs = inputs_of(vj.convolution(KERNEL, y.shape), y)
        return saturation(inputs, inputs.setup()).loss

    y = noisy(np.array(BLUR(tinted())), SIGMA)
    assert loss(np.dstack([y, np.ones((64, 64), "f4")])) == 0
    y[..., 2] = y[..., 2].clip(None, np.quantile(y[..., 2], 0.7))
    assert loss(y) > 0


@pytest.mark.slow
@pytest.mark.parametrize("noise_var", [None, SIGMA**2])
def test_shared_noise_is_not_amplified(noise_var):
    x = tinted()
    y = np.asarray(BLUR(x)) + SIGMA * shared_noise(0.9, x.shape)
    sol = vj.solve(BLUR, y, vj.dncnn(), noise_var)
    assert sol.ok
    for channel in range(3):
        estimate, given, truth = (picture[..., channel] for picture in (sol.x, y, x))
        assert psnr(estimate, truth) > best_ridge_psnr(KERNEL, given, truth) + 1


@pytest.mark.slow
def test_a_grey_picture_stored_as_rgb_deblurs_about_as_well_as_in_grey():
    A = vj.convolution(KERNEL, (64, 64))
    y = noisy(A(camera()), SIGMA)
    grey, rgb = vj.solve(A, y, vj.dncnn()), vj.solve(BLUR, np.dstack([y] * 3), vj.dncnn())
    assert psnr(rgb.x[..., 0], camera()) > psnr(grey.x, camera()) - 0.2
    assert_allclose(rgb.noise_var, 3 * SIGMA**2, rtol=0.25)
