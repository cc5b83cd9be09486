"""Borders that A has wrong are left out, and those that it has right never are."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from blurs import KERNELS, best_ridge_psnr, with_glare
from common import camera
from instruments import scan
from numpy.testing import assert_array_equal
from support.problems import psnr

import vampjax as vj
from vampjax.default.borders import _sound_rows
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import survey

INNER = np.s_[8:-8, 8:-8]


def kernel_of(seed):
    """Symmetric, off its centre, or a shake that starts at the centre."""
    rng = np.random.default_rng(seed)
    kernel = KERNELS[seed % 3](rng.uniform(1, 1.5))
    if seed % 5 == 3:
        kernel = np.roll(kernel, rng.integers(-2, 3, 2), (0, 1))
    if seed % 5 == 4:
        kernel = np.zeros_like(kernel)
        np.add.at(kernel, tuple(7 + np.cumsum(rng.random((12, 2)) < 0.25, 0).T), 1)
    return kernel / kernel.sum()


def noisy(clean, seed=0):
    return (clean + 0.005 * np.random.default_rng(seed).standard_normal(clean.shape)).astype("f4")


def reaching_out(kernel, shape):
    """The rows with over 3% of their kernel beyond one edge."""
    shares = (
        scipy.ndimage.convolve1d(np.zeros(shape), kernel.sum(1 - axis), axis, None, "constant", 1)
        for axis in range(2)
    )
    return np.maximum(*shares) > 0.03


@jax.jit
def left_out(A, y):
    inputs = Inputs.of(A, y, None, None, 1, jax.random.key(0))
    is_sound = _sound_rows(inputs, survey(inputs.A, jax.random.key(1)))
    return (inputs.live_rows & ~is_sound).reshape(y.shape)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("boundary", ["wrap", "zero"])
def test_the_rows_that_reach_beyond_a_crop_are_left_out(boundary, seed):
    kernel = kernel_of(seed)
    y = noisy(scipy.ndimage.convolve(camera(), kernel)[INNER], seed)
    y[seed, 0] = 1e6
    A = vj.convolution(kernel, y.shape, boundary=boundary)
    assert_array_equal(left_out(A, y), reaching_out(kernel, y.shape))


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("boundary", ["wrap", "zero"])
def test_borders_that_a_has_right_stay_in(boundary, seed):
    x, width = camera()[INNER], 1 + seed % 3
    framed = np.pad(x[width:-width, width:-width], width)
    one_sided = np.pad(x[width:, width:], (width, 0))
    A = vj.convolution(kernel_of(seed), x.shape, boundary=boundary)
    for picture in x, framed, one_sided, x + 1e4, 0 * x + 0.3:
        assert not left_out(A, noisy(A(picture), seed)).any()
        assert not left_out(A, A(picture)).any()


def test_a_band_pass_filter_is_no_blur():
    x, narrow, wide = camera()[INNER], KERNELS[0](1), KERNELS[0](2)
    A = vj.convolution(narrow / narrow.sum() - wide / wide.sum(), x.shape)
    assert not left_out(A, A(x)).any()


@pytest.mark.parametrize("seed", range(4))
def test_a_missing_wedge_is_no_blur(seed):
    assert not left_out(*scan("a missing wedge", camera(128), seed)).any()


def test_a_long_tail_costs_no_rows():
    kernel = with_glare(KERNELS[0](1.5))
    y = noisy(scipy.signal.fftconvolve(camera(256), kernel, "same")[64:-64, 64:-64])
    is_out = left_out(vj.convolution(kernel, y.shape), y)
    assert is_out[0].all()
    assert not is_out[8:-8, 8:-8].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 4])
@pytest.mark.parametrize("beyond", ["scene", "darkness"])
def test_a_wrapping_blur_deblurs_a_picture_that_does_not_wrap(beyond, seed):
    kernel, x = kernel_of(seed), camera()[INNER]
    scene = camera() if beyond == "scene" else np.pad(x, 8)
    y = noisy(scipy.ndimage.convolve(scene, kernel)[INNER])
    sol = vj.solve(vj.convolution(kernel, x.shape), y, vj.dncnn())
    assert sol.ok
    assert_array_equal(sol.outliers, reaching_out(kernel, y.shape))
    assert psnr(sol.x, x) > best_ridge_psnr(kernel, y, x) + 3


@pytest.mark.slow
def test_each_picture_of_a_batch_has_its_own_borders():
    kernel, x = kernel_of(1), camera()[INNER]
    A = vj.convolution(kernel, x.shape)
    batch = np.stack([noisy(scipy.ndimage.convolve(camera(), kernel)[INNER]), noisy(A(x))])
    sol = jax.vmap(lambda y: vj.solve(A, y, vj.wavelet()))(batch)
    assert_array_equal(sol.outliers[0], reaching_out(kernel, x.shape))
    assert not sol.outliers[1].any()


@pytest.mark.slow
def test_no_derivative_flows_from_the_rows_left_out():
    kernel = kernel_of(1)
    y = noisy(scipy.ndimage.convolve(camera(), kernel)[INNER])
    A = vj.convolution(kernel, y.shape)
    slope = jax.grad(lambda y: (vj.solve(A, y, vj.wavelet()).x ** 2).sum())(y)
    assert_array_equal(slope == 0, reaching_out(kernel, y.shape))
