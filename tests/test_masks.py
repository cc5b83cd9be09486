"""Masks that hide most of a signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from common import camera, noisy
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support.problems import psnr

import vampjax as vj
from vampjax.default.filling import interpolated
from vampjax.problem.setup import Inputs


def masking(mask):
    return vj.as_operator(Partial(jnp.multiply, mask.astype("f4")), mask.shape)


def filled(values, mask, is_used):
    key, channels = jax.random.key(0), 3 if values.ndim == 3 else 1
    setup = Inputs.of(masking(mask), jnp.asarray(values), None, None, channels, key).setup()
    return setup.signal(interpolated(setup, setup.problem.y, is_used.ravel()))


def test_the_filling_keeps_colours_apart_and_reads_only_the_rows_in_use():
    rng, colour = np.random.default_rng(0), np.float32([1, -2, 5])
    mask, is_used = rng.random((2, 21, 40, 3)) < 0.2
    found = filled(np.where(is_used, colour, 99) * mask, mask, is_used)
    assert_allclose(found, np.broadcast_to(colour, mask.shape), rtol=1e-4)


def test_the_filling_follows_the_nearest_entries_and_does_not_wrap():
    mask = np.isin(np.arange(200), [40, 190])
    found = filled(np.float32(np.arange(200) == 190), mask, mask)
    assert found[:50].max() < 0.1
    assert found[180:].min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
@pytest.mark.parametrize("share", [0.01, 0.02, 0.05])
def test_a_thin_mask_gives_a_picture_that_beats_its_nearest_pixels(share, denoiser):
    x = camera(128)
    mask = np.random.default_rng(0).random(x.shape) < share
    y = noisy(x, 0.01) * mask
    nearest = scipy.interpolate.griddata(
        mask.nonzero(), y[mask], (*np.indices(x.shape),), "nearest"
    )
    sol = vj.solve(masking(mask), y, denoiser())
    assert sol.ok
    assert psnr(sol.x, x) > psnr(nearest, x)


@pytest.mark.slow
def test_the_holes_in_narrow_peaks_are_filled():
    rng, times = np.random.default_rng(0), np.arange(1024)
    x = np.float32(sum(np.exp(-(((times - centre) / 10) ** 2)) for centre in (200, 430, 800)))
    mask = rng.random(x.shape) < 0.3
    y = noisy(x, 0.005) * mask
    straight = np.interp(times, times[mask], y[mask])
    assert psnr(vj.solve(masking(mask), y, vj.wavelet()).x, x) > psnr(straight, x) - 3


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.5, 0.9])
def test_a_masked_array_under_the_identity_is_the_same_as_a_mask(share):
    x = camera()
    mask, y = np.random.default_rng(0).random(x.shape) < share, noisy(x, 0.005)
    sol = vj.solve(masking(mask | True), np.ma.masked_array(y, ~mask), vj.dncnn())
    assert sol.ok
    assert not sol.calibrated
    assert psnr(sol.x, x) > psnr(vj.solve(masking(mask), y * mask, vj.dncnn()).x, x) - 0.1
