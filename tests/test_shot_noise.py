"""Deblurring under noise that grows with the signal, and of which the solve is not told."""

from unittest.mock import Mock

import jax
import numpy as np
import pytest
from blurs import best_ridge_psnr, spotlit
from common import camera
from stress_parts.faults import KERNEL
from support.problems import psnr

import vampjax as vj
from vampjax import driver
from vampjax.default import shot
from vampjax.default.response import frequency_response
from vampjax.operators.flat import Flat, flatten


def counted(A, x, peak=300):
    return np.random.default_rng(0).poisson(peak * np.maximum(A(x), 0)) / peak


@jax.jit
def found_variances(flat, clean, noise):
    response, is_blur = frequency_response(flat, jax.random.key(0))
    clean, noise = flatten(clean), flatten(noise)
    return is_blur, shot.variances(flat, response, clean, noise, np.ones(noise.shape, bool))


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("layout", ["wrap", "valid", "colour", "line"])
def test_both_means_of_the_variance_are_found(layout, power):
    x = spotlit(camera(128), 0.3)
    x = {"colour": np.dstack([x, x.T, x[::-1]]), "line": x.ravel()}.get(layout, x)
    kernel = {"valid": np.pad(KERNEL, 10), "line": KERNEL.sum(0)}.get(layout, KERNEL)
    A = vj.convolution(kernel, x.shape, boundary="valid" if layout == "valid" else "wrap")
    clean = np.abs(A(x))
    variance = 1e-3 * clean**power
    noise = np.sqrt(variance) * np.random.default_rng(power).standard_normal(clean.shape, "f4")
    is_blur, found = found_variances(Flat.of(A, clean), clean, noise)
    assert is_blur
    expected = variance.mean(), np.average(variance, weights=variance)
    np.testing.assert_allclose(found, expected, rtol=0.2)


def test_hot_pixels_do_not_pass_for_noise_that_follows_the_signal():
    A, rng = vj.convolution(KERNEL, (64, 64)), np.random.default_rng(0)
    clean = A(spotlit(camera(), 0.3))
    noise = rng.standard_normal((64, 64), "f4") + 10 * (rng.random((64, 64)) < 0.01).astype("f4")
    average, bright = found_variances(Flat.of(A, clean), clean, noise)[1]
    assert bright < 1.2 * average


@pytest.mark.parametrize(
    "case",
    ["plain", *(pytest.param(c, marks=pytest.mark.slow) for c in ("given", "hot", "valid", "jit"))],
)
def test_a_lit_spot_beats_a_ridge_regression_tuned_on_the_truth(case):
    x, wrapped = spotlit(camera(), 0.15), vj.convolution(KERNEL, (64, 64))
    A = vj.convolution(KERNEL, x.shape, boundary="valid") if case == "valid" else wrapped
    y = counted(A, x)
    is_hot = (np.random.default_rng(1).random(y.shape) < 0.002) & (case == "hot")
    solve = jax.jit(vj.solve) if case == "jit" else vj.solve
    sol = solve(A, y + 2 * is_hot, vj.dncnn(), y.mean() / 300 if case == "given" else None)
    assert sol.ok
    np.testing.assert_array_equal(sol.outliers, is_hot)
    assert psnr(sol.x, x) > best_ridge_psnr(KERNEL, counted(wrapped, x), x)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "runs"), [("white", 1), ("declared", 2)])
def test_no_run_is_repeated_where_the_noise_is_as_assumed(noise, runs, monkeypatch):
    x, A = spotlit(camera(), 0.15), vj.convolution(KERNEL, (64, 64))
    monkeypatch.setattr(driver, "run_stage", counter := Mock(wraps=driver.run_stage))
    if noise == "white":
        vj.solve(A, vj.measure(0, A, x, 30)[0], vj.dncnn())
    else:
        vj.solve(A, counted(A, x), vj.dncnn(), noise=vj.poisson(1 / 300))
    assert counter.call_count == runs
