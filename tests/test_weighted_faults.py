"""Faults that show in y's shape must still show once its entries are weighted."""

import defects
import numpy as np
import pytest
import scipy.ndimage
from blurs import KERNELS, best_ridge_psnr, spotlit, starry
from common import SCAN, camera
from numpy.testing import assert_allclose, assert_array_equal
from support.problems import psnr

import vampjax as vj
from vampjax import Status
from vampjax.noise.whitening import Whitened, Whitener
from vampjax.operators.flat import Flat

KERNEL = KERNELS[0](1.5) / KERNELS[0](1.5).sum()
BLUR = vj.convolution(KERNEL, (64, 64))


def unevenly_noisy(clean):
    """y, and variances that spread over two decades."""
    rng, clean = np.random.default_rng(0), np.asarray(clean)
    variances = (0.005 * clean.max()) ** 2 * 10 ** rng.uniform(-1, 1, clean.shape)
    return clean + np.sqrt(variances) * rng.standard_normal(clean.shape), variances


def test_the_instrument_times_its_weights_is_the_whitened_operator():
    y, variances = unevenly_noisy(SCAN(camera()))
    variances[:, 7] = np.inf
    A = Flat.of(Whitened.of(Whitener.of(variances, False), SCAN), y.astype("f4"))
    (plain, weights), x = A.unweighted(), camera().ravel()
    assert plain.operator is SCAN
    assert_allclose(weights * plain(x), A(x), rtol=1e-5)
    assert_allclose(np.mean(weights[weights > 0] ** 2), 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("defect", ["spikes", "a dead bin"])
def test_wild_rays_are_named_and_cost_little(defect):
    x = spotlit(camera(), 0.7)
    y, variances = unevenly_noisy(SCAN(x))
    is_spike = np.random.default_rng(2).random(y.shape) < 0.005
    is_wild = is_spike if defect == "spikes" else np.indices(y.shape)[1] == 24
    spoilt = np.where(is_wild, (y + y.max()) * (defect == "spikes"), y)
    clean, sol = (vj.solve(SCAN, values, vj.dncnn(), variances) for values in (y, spoilt))
    assert not clean.outliers.any()
    assert_array_equal(sol.outliers, is_wild)
    assert psnr(sol.x, x) > psnr(clean.x, x) - 0.5


@pytest.mark.slow
def test_a_misplaced_axis_is_measured():
    y, variances = unevenly_noisy(SCAN(spotlit(camera(), 0.7)))
    shifted = scipy.ndimage.shift(y, (0, 2), order=0, mode="nearest")
    with pytest.warns(vj.SolveWarning):
        sol = vj.solve(SCAN, shifted, vj.dncnn(), variances)
    assert sol.status == Status.MISALIGNED
    assert abs(sol.shift - 2) < 0.7


@pytest.mark.slow
def test_a_truncated_scan_is_named():
    A, _, _, (whole, scene) = defects.cropped_ct(camera(), np.random.default_rng(0), 1)
    y, variances = unevenly_noisy(whole(scene))
    with pytest.warns(vj.SolveWarning):
        assert vj.solve(A, y, vj.dncnn(), variances).status == Status.TRUNCATED


@pytest.mark.slow
def test_wild_counts_do_not_raise_the_variance_of_the_others():
    x, rng = spotlit(camera(), 0.7), np.random.default_rng(0)
    y = rng.poisson(20 * np.maximum(SCAN(x), 0)) / 20
    is_wild = rng.random(y.shape) < 0.01
    clean, sol = (
        vj.solve(SCAN, values, vj.dncnn(), noise=vj.poisson(1 / 20))
        for values in (y, np.where(is_wild, 1e6, y))
    )
    assert_array_equal(sol.outliers, is_wild)
    assert psnr(sol.x, x) > psnr(clean.x, x) - 0.5


@pytest.mark.slow
def test_wrong_borders_of_a_blur_are_left_out_or_named():
    y, variances = unevenly_noisy(scipy.ndimage.convolve(camera(), KERNEL, mode="constant"))
    sol = vj.solve(BLUR, y, vj.dncnn(), variances)
    assert sol.outliers[0].all()
    assert psnr(sol.x, camera()) > best_ridge_psnr(KERNEL, y, camera()) + 1
    mirroring = vj.convolution(KERNEL, y.shape, boundary="reflect")
    with pytest.warns(vj.SolveWarning):
        assert vj.solve(mirroring, y, vj.dncnn(), variances).status == Status.AMPLIFIED


@pytest.mark.slow
def test_clipped_highlights_are_named_unless_they_are_declared():
    x = np.sqrt(1 - camera())
    y, variances = unevenly_noisy(BLUR(x))
    high = np.quantile(y, 0.75)
    with pytest.warns(vj.SolveWarning):
        sol = vj.solve(BLUR, y.clip(None, high), vj.dncnn(), variances)
    assert sol.status == Status.SATURATED
    declared = vj.solve(
        BLUR, y.clip(None, high), vj.dncnn(), variances, noise=vj.clipped(high=high)
    )
    assert declared.ok
    assert psnr(declared.x, x) > psnr(sol.x, x)


@pytest.mark.slow
def test_stars_are_no_hot_pixels():
    x = starry(camera(), 8, np.random.default_rng(2))
    kernel = KERNELS[2](1.3) / KERNELS[2](1.3).sum()
    A = vj.convolution(kernel, x.shape)
    y, variances = unevenly_noisy(A(x))
    sol = vj.solve(A, y, vj.dncnn(), variances)
    assert np.all(np.asarray(sol.x)[x > 0.3] > x[x > 0.3] / 2)
