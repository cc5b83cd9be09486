"""A scan of an object that reaches beyond x is reported, and one that only fills x is not."""

import defects
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SCAN, camera, noisy
from stress_parts.grid import small_image
from support.problems import psnr

import vampjax as vj
from vampjax.default import truncation
from vampjax.problem.setup import Inputs
from vampjax.solution import Status

SHAPE = 64, 64
RADII = np.hypot(*np.indices(SHAPE) - 31.5)


@jax.jit
def is_truncated(A, y, x, is_wild):
    inputs = Inputs.of(A, y, None, None, 1, jax.random.key(0))
    setup = inputs.setup(~is_wild.ravel())
    problem, flat = setup.problem, x.ravel() / setup.x_unit
    residual = problem.y - problem.A(flat)
    return truncation.is_truncated(inputs.A, inputs.live_rows, problem, flat, residual)


@pytest.mark.parametrize(
    "x",
    [
        camera(),
        camera() * (RADII < 32),
        RADII < 32,
        (RADII < 32) * np.where(RADII > 30, 1, 0.3 * camera()),
        np.indices(SHAPE)[1] % 4 < 2,
    ],
    ids=["square", "round", "disc", "tube", "stripes along the first view"],
)
def test_an_object_that_fills_the_field_raises_no_alarm_nor_does_a_hot_outer_bin(x):
    x = np.asarray(x, np.float32)
    is_wild = np.indices(SCAN.output_shape)[1] == 0
    y = noisy(SCAN(x), 0.05)
    assert not is_truncated(SCAN, y, x, np.zeros_like(is_wild))
    assert not is_truncated(SCAN, np.where(is_wild, 1e6, y), x, is_wild)


def test_a_scene_that_is_brightest_at_its_border_raises_no_alarm():
    A, x = vj.radon(SHAPE, SCAN.angles), np.exp(np.indices(SHAPE)[1] / 12 - 5)
    assert not is_truncated(A, A(x), x, np.zeros(A.output_shape, bool))


@pytest.mark.parametrize("arrange", [jnp.asarray, jnp.transpose, jnp.negative])
def test_the_rim_of_least_squares_shows_in_any_layout_and_sign(arrange):
    y = arrange(vj.radon((96, 96), SCAN.angles, 64)(np.hypot(*np.indices((96, 96)) - 47.5) < 44))
    A = SCAN if arrange is not jnp.transpose else vj.as_operator(lambda x: SCAN(x).T, SHAPE)
    x, _ = jax.scipy.sparse.linalg.cg(lambda v: A.adjoint(A(v)), A.adjoint(y), maxiter=30)
    assert is_truncated(A, y, x, np.zeros(y.shape, bool))


@pytest.mark.slow
def test_a_truncated_scan_is_reported_and_a_larger_x_mends_it():
    rng = np.random.default_rng(0)
    scan = defects.cropped_ct(camera(), rng, bins=1)
    y = defects.measure(scan, rng)
    with pytest.warns(vj.SolveWarning, match="large enough for the whole object"):
        first = vj.solve(scan.A, y, vj.dncnn())
    assert first.status == Status.TRUNCATED
    second = vj.solve(scan.scene[0], y, vj.dncnn())
    assert second.ok
    assert psnr(second.x[16:-16, 16:-16], scan.x) > psnr(first.x, scan.x) + 3


@pytest.mark.slow
def test_so_is_an_object_that_the_detector_sees_whole(data):
    radii = np.hypot(*np.indices((80, 80)) - 39.5)
    whole, A = (vj.radon(shape, SCAN.angles, 96) for shape in (radii.shape, SHAPE))
    y = noisy(whole(small_image(data, 2, 80) * (radii < 35)), 0.05)
    with pytest.warns(vj.SolveWarning, match="large enough for the whole object"):
        vj.solve(A, y, vj.dncnn())


@pytest.mark.slow
def test_so_is_a_tube_whose_rim_rings_in_few_views():
    angles, radii = np.pi * np.arange(16) / 16, np.hypot(*np.indices((84, 84)) - 41.5)
    y = noisy(vj.radon(radii.shape, angles, 68)((radii < 42) * np.where(radii > 40, 1, 0.2)), 0.05)
    with pytest.warns(vj.SolveWarning, match="large enough for the whole object"):
        vj.solve(vj.radon(SHAPE, angles, 68), y, vj.dncnn())


def test_a_signed_object_may_have_its_extremes_at_the_rim():
    x = (np.abs(RADII - 29) < 2) * np.sign(np.indices(SHAPE)[0] - 31.5).astype("f4")
    assert not is_truncated(SCAN, SCAN(x), x, np.zeros(SCAN.output_shape, bool))


@pytest.mark.slow
def test_counts_without_their_logarithm_are_reported():
    y = noisy(np.exp(-SCAN(camera() * (RADII < 28)) / 20), 0.003)
    with pytest.warns(vj.SolveWarning, match="log"):
        assert vj.solve(SCAN, y, vj.dncnn()).status == Status.TRUNCATED
