"""Zeros in y that stand for missing data, and true ones."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import camera, nmse_db
from scipy.signal.windows import gaussian

import vampjax as vj
from vampjax import Status

pytestmark = pytest.mark.slow

SHAPE = 64, 64
DISC = np.hypot(*(np.indices(SHAPE) - 31.5)) < 30
BELL = gaussian(9, 1.2) / gaussian(9, 1.2).sum()
OPERATORS = {
    "identity": vj.as_operator(lambda x: x, SHAPE),
    "blur": vj.convolution(np.outer(BELL, BELL), SHAPE),
    "ct": vj.radon(SHAPE, np.linspace(0, np.pi, 24, endpoint=False)),
    "k-space": vj.fourier(np.ones(SHAPE, bool), dtype=np.complex64),
    "fijl": vj.fijl(0, SHAPE, 0.4, 1),
}


def measured(kind, x, snr_db):
    x = x.astype("c8" if kind == "k-space" else "f4")
    return np.array(vj.measure(0, OPERATORS[kind], x, snr_db)[0])


def with_losses(y, share, in_lines=False):
    grid = y.reshape(SHAPE) if np.iscomplexobj(y) else y
    is_kept = np.random.default_rng(0).random((len(grid), 1) if in_lines else grid.shape) > share
    if np.iscomplexobj(y):
        is_kept[28:36] = True
    return (grid * is_kept).reshape(y.shape)


@pytest.mark.parametrize(
    ("kind", "share", "in_lines"),
    [
        ("identity", 0.05, False),
        ("identity", 0.6, False),
        ("blur", 0.2, False),
        ("ct", 0.15, False),
        ("ct", 0.6, True),
        ("k-space", 0.2, False),
        ("k-space", 0.6, True),
        ("fijl", 0.2, False),
    ],
)
def test_missing_data_are_named_and_the_remedy_works(kind, share, in_lines):
    A, x = OPERATORS[kind], camera()
    y = with_losses(measured(kind, x, 35), share, in_lines)
    with pytest.warns(vj.SolveWarning, match="masked_equal"):
        sol = vj.solve(A, y, vj.dncnn())
    assert sol.status == Status.ZERO_FILLED
    assert not sol.calibrated
    masked = vj.solve(A, np.ma.masked_equal(y, 0), vj.dncnn())
    assert masked.ok
    assert nmse_db(masked.x, x) < nmse_db(sol.x, x) - 5


def test_dead_pixels_of_an_8_bit_picture_are_named_under_a_variance_for_each():
    y = with_losses(np.round(255 * measured("identity", camera(), 40)), 0.1)
    variances = np.linspace(1, 4, y.size).reshape(SHAPE)
    with pytest.warns(vj.SolveWarning, match="masked_equal"):
        sol = vj.solve(OPERATORS["identity"], y, vj.dncnn(), noise_var=variances)
    assert sol.status == Status.ZERO_FILLED


def test_a_rectified_y_is_named_and_the_remedy_works():
    A, x = OPERATORS["fijl"], camera()
    y = np.maximum(measured("fijl", x, 30), 0)
    with pytest.warns(vj.SolveWarning, match=r"clipped\(low=0\)"):
        vj.solve(A, y, vj.dncnn())
    clipped = vj.solve(A, y, vj.dncnn(), noise=vj.clipped(low=0))
    assert clipped.ok
    assert nmse_db(clipped.x, x) < -15


@pytest.mark.parametrize(
    ("scene", "reading"),
    [("object", "few counts"), *product(["object", "grains"], ["exact", "cut off", "many counts"])],
)
@pytest.mark.parametrize("kind", ["blur", "ct"])
def test_the_zeros_of_a_background_raise_no_alarm(kind, reading, scene):
    rng = np.random.default_rng(0)
    x = camera() * DISC * (1 if scene == "object" else rng.random(SHAPE) < 0.02)
    y = np.maximum(measured(kind, x, 20 if reading == "cut off" else np.inf), 0)
    y *= y > 1e-6
    if "counts" in reading:
        y = rng.poisson(y * (5 if reading == "few counts" else 200) / y.max()).astype("f4")
    assert np.mean(y == 0) > 0.02
    assert vj.solve(OPERATORS[kind], y, vj.dncnn()).ok


def test_the_background_of_a_complex_picture_raises_no_alarm():
    A = vj.as_operator(lambda x: x, SHAPE, dtype=jnp.complex64)
    y = vj.measure(0, A, (camera() + 1j * camera().T).astype("c8"), 30)[0] * DISC
    assert vj.solve(A, y, vj.dncnn()).ok


def test_the_zeros_of_an_exact_spectrum_raise_no_alarm():
    y = measured("k-space", np.pad(np.ones((16, 16)), 24), np.inf)
    assert np.mean(y == 0) > 0.1
    assert vj.solve(OPERATORS["k-space"], y, vj.dncnn()).ok


def test_a_batch_names_only_the_member_with_losses():
    y = measured("blur", camera(), 35)
    solve = jax.vmap(lambda y: vj.solve(OPERATORS["blur"], y, vj.wavelet()).status)
    statuses = jax.jit(solve)(jnp.stack([y, with_losses(y, 0.2)]))
    assert statuses.tolist() == [Status.CONVERGED, Status.ZERO_FILLED]
