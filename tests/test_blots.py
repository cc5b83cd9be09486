"""Blots on a blurred picture are found before the solve, and what A can have made is not."""

import warnings

import jax
import numpy as np
import pytest
import scipy.ndimage
from blurs import KERNELS, best_ridge_psnr, dusty, patched, stamped, starry
from common import camera
from support.problems import psnr

import vampjax as vj
from vampjax.default import blots, nearby
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import survey

GAUSSIAN, DISC, MOTION = (shape(1.3) / shape(1.3).sum() for shape in KERNELS)
BLURS = pytest.mark.parametrize("kernel", [GAUSSIAN, DISC, MOTION], ids=["bell", "disc", "motion"])
KEY = jax.random.key(0)


def blurred(kernel, x, sigma=0.003):
    A = vj.convolution(kernel, x.shape)
    return A, np.array(A(x)) + sigma * np.random.default_rng(0).standard_normal(x.shape, "f4")


@jax.jit
def examine(A, y):
    inputs = Inputs.of(A, y, None, None, 1, KEY)
    return blots.examine(inputs, survey(inputs.A, KEY), inputs.live_rows, KEY)


@pytest.mark.parametrize("shape", [(30,), (9, 12), (9, 12, 3), (6, 7, 8)])
def test_windows_match_scipy_and_keep_to_their_colour(shape):
    values = np.random.default_rng(0).random(shape, "f4")
    size = (5, 5, 1) if shape[-1] == 3 else (5,) * len(shape)
    highest = scipy.ndimage.maximum_filter(values, size)
    np.testing.assert_array_equal(nearby.highest_nearby(values, 2), highest)
    np.testing.assert_array_equal(nearby.lowest_nearby(-values, 2), -highest)
    total = scipy.ndimage.convolve(values, np.ones(size), mode="constant")
    np.testing.assert_allclose(nearby.sum_nearby(values, 2), total, rtol=1e-5)


@BLURS
@pytest.mark.parametrize(("unit", "pedestal"), [(1, 0), (-1e12, 0), (1e-9, 30)])
@pytest.mark.parametrize("value", [-0.1, 1.1])
def test_exactly_the_filled_entries_are_found_in_any_units(kernel, value, unit, pedestal):
    A, y = blurred(kernel, camera())
    filled = patched(y, value, 5, np.random.default_rng(1))
    found = examine(A, unit * (filled + pedestal))
    np.testing.assert_array_equal(found.is_filled, np.ravel(filled != y))
    assert not found.is_all_signal


@BLURS
def test_a_blot_is_found_to_its_middle_though_only_its_rim_is_sharp(kernel):
    A, y = blurred(kernel, camera())
    is_blot = np.zeros(y.shape, bool)
    is_blot[28:42, 6:20] = True
    found = examine(A, y + np.float32(0.8) * is_blot)
    is_suspect = np.reshape(found.heights > 0, y.shape)
    assert is_suspect[is_blot].all()
    assert is_suspect.sum() < 3 * is_blot.sum()


@BLURS
@pytest.mark.parametrize("scene", ["photograph", "stars", "dark strokes", "bright strokes"])
def test_nothing_that_went_through_the_blur_is_a_blot(kernel, scene):
    rng, x = np.random.default_rng(0), camera()
    strokes = np.zeros_like(x)
    strokes[20:30, 10:50:4] = strokes[25, 10:50] = 1
    x = {
        "photograph": x,
        "stars": starry(x, 10, rng),
        "dark strokes": 1 - strokes,
        "bright strokes": strokes,
    }[scene]
    assert not examine(*blurred(kernel, x, 3e-4)).heights.any()


def test_stars_clear_all_rows_unless_a_pixel_is_hot():
    A, y = blurred(MOTION, starry(camera(), 10, np.random.default_rng(0)), 3e-4)
    assert examine(A, y).is_all_signal
    y[30, 30] += 0.2
    assert not examine(A, y).is_all_signal


def with_lamps(x):
    return x + 50 * starry(0 * x, 6, np.random.default_rng(1))


@pytest.mark.parametrize("kernel", [GAUSSIAN, DISC], ids=["bell", "disc"])
def test_lamps_that_were_cut_off_are_no_blots(kernel):
    A, y = blurred(kernel, with_lamps(camera()))
    found = examine(A, np.minimum(y, 1))
    assert found.is_saturated
    assert not found.heights.any()
    y = patched(blurred(kernel, camera())[1], 1, 5, np.random.default_rng(1))
    assert not examine(A, y).is_saturated


@pytest.mark.slow
def test_such_lamps_are_named_until_their_limit_is_given():
    A, y = blurred(GAUSSIAN, with_lamps(camera()))
    with pytest.warns(vj.SolveWarning, match="clipped"):
        assert vj.solve(A, np.minimum(y, 1), vj.dncnn()).status == vj.Status.SATURATED
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        told = vj.solve(A, np.minimum(y, 1), vj.dncnn(), noise=vj.clipped(high=1))
    assert told.status != vj.Status.SATURATED


def test_blocks_of_zeros_and_ones_are_no_blur():
    A = vj.blocks(np.float32(np.random.default_rng(0).random((64, 64)) < 0.5), (64, 64), 8)
    found = examine(A, A(camera()))
    assert not found.heights.any()
    assert not found.is_all_signal


@pytest.mark.slow
@BLURS
@pytest.mark.parametrize(("blot", "lead_db"), [("dead", 1), ("saturated", 1), ("a time stamp", -1)])
def test_blots_are_set_aside_and_the_result_is_good(kernel, blot, lead_db):
    x, rng = camera(128), np.random.default_rng(0)
    A, y = blurred(kernel, x, 0.005)
    given = stamped(y, rng) if blot == "a time stamp" else patched(y, blot != "dead", 10, rng)
    sol = vj.solve(A, np.float32(given), vj.dncnn())
    assert sol.ok
    assert sol.outliers[abs(given - y) > 0.3].all()
    assert psnr(sol.x, x) > best_ridge_psnr(kernel, y, x) + lead_db


@pytest.mark.slow
def test_a_masked_hole_is_filled_from_its_surroundings():
    x, is_hole = camera(), np.zeros((64, 64), bool)
    is_hole[28:42, 6:20] = True
    A, y = blurred(MOTION, x)
    sol = vj.solve(A, np.ma.masked_array(y, is_hole), vj.dncnn())
    assert abs(sol.x - x)[is_hole].max() < 0.15


@pytest.mark.slow
def test_dust_is_set_aside_under_jit_too():
    x = camera(128)
    A, y = blurred(GAUSSIAN, x, 0.005)
    given = np.float32(dusty(y, np.random.default_rng(0)))
    sol = jax.jit(vj.solve)(A, given, vj.dncnn())
    assert sol.outliers[y - given > 0.3].all()
    assert psnr(sol.x, x) > best_ridge_psnr(GAUSSIAN, y, x)


@pytest.mark.slow
def test_the_ends_of_star_trails_are_no_outliers():
    x = starry(camera(128), 50, np.random.default_rng(0))
    A, y = blurred(KERNELS[2](1.8) / KERNELS[2](1.8).sum(), x, 5e-4)
    assert not vj.solve(A, y, vj.dncnn()).outliers.any()
