"""Under a blur, a bright cluster is signal if A can have made it, and wild if it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blurs import KERNELS, best_ridge_psnr, patched, starry
from common import camera
from support.problems import psnr

import vampjax as vj
from vampjax.default import patches, points
from vampjax.operators.flat import Flat, flatten
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import survey

GAUSSIAN, DISC, MOTION = (shape(1.0) / shape(1.0).sum() for shape in KERNELS)
SHAPE = 64, 64


def noisy(clean, sigma):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, "f4")


@pytest.mark.parametrize("layout", ["wrap", "valid", "colour", "complex"])
@pytest.mark.parametrize("kernel", [DISC, MOTION], ids=["disc", "motion"])
def test_a_star_is_told_from_hot_pixels_lines_and_patches(kernel, layout):
    x = np.zeros((*SHAPE, 3) if layout == "colour" else SHAPE, "f4")
    x[20, 20] = 1
    x = x * np.complex64(1 + 2j) if layout == "complex" else x
    A = vj.convolution(kernel, x.shape, boundary="valid" if layout == "valid" else "wrap")
    star = A(x)
    y = np.array(noisy(star, 1e-4))
    y[35, 10] = y[45] = y[30:37, 30:37] = 0.3
    found = jax.jit(points.rows_of_points)(Flat.of(A, y), flatten(y))
    is_large = np.abs(flatten(y)) > 0.01
    np.testing.assert_array_equal(found & is_large, np.abs(flatten(star)) > 0.01)


@jax.jit
def is_too_sharp(A, y, is_suspect):
    inputs = Inputs.of(A, y, None, None, 1, jax.random.key(0))
    return patches.is_too_sharp(inputs, survey(inputs.A, jax.random.key(1)), is_suspect.ravel())


@pytest.mark.parametrize("height", [100, -1e20])
@pytest.mark.parametrize("side", [1, 4, 15])
def test_only_a_square_that_was_not_blurred_is_too_sharp(side, height):
    square = jnp.zeros(SHAPE).at[20 : 20 + side, 20 : 20 + side].set(height)
    for kernel in GAUSSIAN, DISC, MOTION:
        A = vj.convolution(kernel, SHAPE)
        assert is_too_sharp(A, noisy(square, 0.1), square != 0)
        assert not is_too_sharp(A, noisy(A(square), 0.1), abs(A(square / height)) > 0.01)
    A = vj.convolution(GAUSSIAN - DISC, SHAPE)
    assert not is_too_sharp(A, A(square), A(square / height) > 0.01)


@pytest.mark.parametrize("case", ["plain", pytest.param("jit", marks=pytest.mark.slow)])
def test_stars_under_a_motion_blur_are_kept(case):
    x, A = starry(camera(), 15, np.random.default_rng(0)), vj.convolution(MOTION, SHAPE)
    y = noisy(A(x), 1e-3)
    sol = (jax.jit(vj.solve) if case == "jit" else vj.solve)(A, y, vj.dncnn())
    assert sol.ok
    assert not sol.outliers.any()
    assert psnr(sol.x, x) > best_ridge_psnr(MOTION, y, x)


def test_patches_of_fill_values_are_set_aside():
    x, A = camera(), vj.convolution(MOTION, SHAPE)
    y = noisy(A(x), 0.01)
    filled = patched(y, -999, 4, np.random.default_rng(0))
    sol = vj.solve(A, filled, vj.dncnn())
    assert sol.ok
    np.testing.assert_array_equal(sol.outliers, filled != y)
    assert psnr(sol.x, x) > best_ridge_psnr(MOTION, y, x)
