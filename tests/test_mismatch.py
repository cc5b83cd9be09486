"""A sinogram that does not belong to the operator's angles."""

import numpy as np
import pytest
from common import camera
from scipy.ndimage import gaussian_filter1d

import vampjax as vj
from vampjax import Status

pytestmark = pytest.mark.slow

SHAPE = 64, 64
ANGLES = np.linspace(0, np.pi, 30, endpoint=False)
SCANNER = vj.radon(SHAPE, ANGLES)


def sinogram(snr_db=40, scanner=SCANNER):
    x = camera() * (np.hypot(*(np.indices(SHAPE) - 31.5)) < 30)
    return np.asarray(vj.measure(0, scanner, x, snr_db)[0])


@pytest.mark.parametrize(
    ("angles", "spoil"),
    [
        (2 * ANGLES, lambda y: y),
        (ANGLES, lambda y: y.T.reshape(y.shape)),
        (ANGLES, lambda y: y * np.linspace(0.7, 1.3, len(y))[:, None]),
    ],
    ids=["a full turn", "column-major", "drift"],
)
def test_views_that_contradict_each_other_are_named(angles, spoil):
    with pytest.warns(vj.SolveWarning, match="check the angles"):
        sol = vj.solve(vj.radon(SHAPE, angles), spoil(sinogram()), vj.dncnn())
    assert sol.status == Status.MISMATCHED


@pytest.mark.parametrize(
    ("angles", "beam"),
    [
        (2 * ANGLES, {}),
        (np.linspace(0, np.pi, len(ANGLES)), {}),
        (ANGLES, {"fan": (128, 256), "spacing": 2}),
    ],
    ids=["a full turn", "the end included", "a fan"],
)
def test_a_wrong_geometry_that_x_absorbs_is_named_and_the_right_one_is_not(angles, beam):
    true = vj.radon(SHAPE, angles, SCANNER.output_shape[1], **beam)
    y = sinogram(45, true)
    with pytest.warns(vj.SolveWarning, match="check the angles"):
        sol = vj.solve(SCANNER, y, vj.dncnn())
    assert sol.status == Status.MISMATCHED
    assert vj.solve(true, y, vj.dncnn()).ok


def test_so_it_is_with_bins_first_unequal_variances_and_a_masked_view():
    y = sinogram(45, vj.radon(SHAPE, np.linspace(0, np.pi, len(ANGLES)))).T
    A, variances = vj.as_operator(lambda x: SCANNER(x).T, SHAPE), 1e-2 * np.exp(y / y.max())
    variances[:, 7] = np.inf
    with pytest.warns(vj.SolveWarning, match="check the angles"):
        assert vj.solve(A, y, vj.dncnn(), variances).status == Status.MISMATCHED


@pytest.mark.parametrize("snr_db", [15, np.inf])
def test_a_round_object_is_not_taken_for_a_full_turn(snr_db):
    x = np.clip(24 - np.hypot(*(np.indices(SHAPE) - 31.5)), 0, 1).astype("f4")
    assert vj.solve(SCANNER, vj.measure(0, SCANNER, x, snr_db)[0], vj.dncnn()).ok


@pytest.mark.parametrize("seed", range(3))
def test_a_flickering_source_is_no_wrong_geometry(seed):
    y = sinogram()
    flicker = np.random.default_rng(seed).normal(0, 0.04 * y.std(), (len(y), 1))
    assert vj.solve(SCANNER, y + flicker.astype("f4"), vj.dncnn()).ok


@pytest.mark.parametrize("max_iters", [3, 100])
@pytest.mark.parametrize("snr_db", [10, 15, 25, np.inf])
def test_white_noise_and_an_early_stop_are_no_mismatch(snr_db, max_iters):
    assert vj.solve(SCANNER, sinogram(snr_db), vj.dncnn(), max_iters=max_iters).ok


def test_noise_that_neighbours_share_is_accepted_once_it_is_declared():
    y = sinogram(np.inf)
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=y.shape), 2)
    noise *= 0.3 * y.std() / noise.std()
    with pytest.warns(vj.SolveWarning, match="pass its variance"):
        vj.solve(SCANNER, y + noise, vj.dncnn())
    assert vj.solve(SCANNER, y + noise, vj.dncnn(), noise_var=noise.var()).ok
