"""The quick rows of scripts/real.py, and how it judges the scan that has no reference."""

import numpy as np
import pytest
import scipy.ndimage
from real import ROWS, judge
from real_data.scans import DECLARED, SCANS
from real_data.sharpness import sharpness

import vampjax as vj


@pytest.fixture
def scans(data):
    if not (data / "real").is_dir():
        pytest.skip("VAMPJAX_DATA has no folder real/")
    return data / "real"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brain, one coil", "single pixel, cameraman", "lensless"])
def test_a_real_scan_reaches_its_target_with_nothing_given(name, scans):
    scan = SCANS[name](scans)
    sol = vj.solve(scan.A, scan.y, vj.dncnn())
    assert ROWS[name].is_met(scan.score(np.asarray(sol.x)))


@pytest.mark.slow
def test_the_tooths_crack_is_no_outlier_in_the_view_that_sees_it_edge_on(scans):
    scan = SCANS["tooth"](scans)
    sol = vj.solve(scan.A, scan.y, vj.dncnn())
    assert sol.ok
    assert not sol.outliers.any()


@pytest.mark.slow
def test_the_real_cameras_sky_has_neither_stripes_nor_a_speckled_block(scans):
    scan = SCANS[f"single pixel, house{DECLARED}"](scans)
    x = np.asarray(vj.solve(scan.A, scan.y, vj.dncnn()).x)
    detail = x - scipy.ndimage.gaussian_filter(x, 3)
    assert detail[130:250, 215:250].std() < 0.01 * x.mean()


@pytest.mark.slow
def test_a_lower_bound_clears_the_lensless_background(scans):
    scan = SCANS["lensless"](scans)
    free, x = (
        np.asarray(vj.solve(scan.A, scan.y, denoiser).x)
        for denoiser in (vj.dncnn(), vj.bounded(vj.dncnn(), low=0))
    )
    is_outside = np.ones(x.shape, bool)
    is_outside[50:95, 85:140] = False
    ours, clipped = (np.linalg.norm(v[is_outside]) / v.max() for v in (x, np.maximum(free, 0)))
    assert ours < 0.6 * clipped
    assert scan.score(x) < 0.015


def test_sharpness_follows_the_width_of_an_edge_and_ignores_noise():
    rng, disc = np.random.default_rng(0), 1.0 + (np.hypot(*np.indices((65, 65)) - 32) < 20)
    guide, noise = disc + rng.normal(0, 0.1, disc.shape), rng.normal(0, 0.05, disc.shape)
    for width in (1.5, 3):
        picture = scipy.ndimage.gaussian_filter(disc, width)
        expected = np.hypot(width, 2) / width
        assert sharpness(5 * (picture + noise), guide) == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize(
    ("ours", "misses"),
    [
        ({}, [False, False]),
        ({"score": 0.19}, [True, False]),
        ({"ok": False}, [True, False]),
        ({"seconds": 20}, [False, True]),
    ],
)
def test_the_cardiac_row_needs_barts_sharpness_in_under_twice_its_time(ours, misses):
    run = {"ok": True, "score": 0.2, "seconds": 19, "iterations": 5}
    theirs = {"peer": "BART", "theirs": 0.2, "their seconds": 10}
    assert [is_missed for _, is_missed in judge(ROWS["cardiac"], [run | theirs | ours])] == misses
