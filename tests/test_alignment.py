"""A scan whose axis of rotation is misplaced is reported, with the distance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blurs import spotlit
from common import camera, noisy
from support.problems import psnr

import vampjax as vj
from vampjax.default import alignment
from vampjax.problem.setup import Inputs
from vampjax.solution import Status

X = spotlit(camera(), 0.5)


def scan(shift, turn=np.pi, bins=64, **settings):
    centre = np.float32((bins - 1) / 2 + shift)
    return vj.radon(X.shape, turn * np.arange(20) / 20, bins, centre=centre, **settings)


@jax.jit
def shift_after_a_fit(A, y, is_kept):
    inputs = Inputs.of(A, y, None, None, 1, jax.random.key(0))
    setup = inputs.setup(is_kept.ravel())
    problem, x = setup.problem, X.ravel() / setup.x_unit
    target = problem.A.adjoint(problem.y)
    x, _ = jax.scipy.sparse.linalg.cg(
        lambda v: problem.A.adjoint(problem.A(v)), target, x, maxiter=20
    )
    shift = alignment.shift(inputs.A, problem, problem.A(x))
    return shift, alignment.can_show(inputs.A, problem)


@pytest.mark.parametrize("layout", ["parallel", "fan", "transposed", "flat"])
def test_the_shift_is_measured_in_any_geometry_and_with_rows_missing(layout):
    settings = {"turn": 2 * np.pi, "bins": 128, "fan": (100, 200)} if layout == "fan" else {}
    arrange = {"transposed": jnp.transpose, "flat": jnp.ravel}.get(layout, jnp.asarray)
    A = vj.as_operator(lambda x: arrange(scan(0, **settings)(x)), X.shape)
    is_kept = np.random.default_rng(0).random(A.output_shape) > 0.02
    for shift in 0, -0.5, 1:
        y = noisy(arrange(scan(shift, **settings)(X)), 0.01)
        found, can_show = shift_after_a_fit(A, y, is_kept)
        assert can_show
        assert found == pytest.approx(shift, rel=0.2)


def test_white_measurements_are_not_examined():
    A = vj.fijl(0, X.size, 0.3, 10)
    assert not shift_after_a_fit(A, A(X.ravel()), np.ones(A.output_shape, bool))[1]


@pytest.mark.slow
def test_the_reported_shift_mends_the_scan():
    y = noisy(scan(-2)(X), 0.05)
    with pytest.warns(vj.SolveWarning, match="axis of rotation"):
        first = vj.solve(scan(0), y, vj.dncnn())
    assert first.status == Status.MISALIGNED
    assert first.shift == pytest.approx(-2, abs=0.2)
    assert f"sol.shift is {first.shift:.2f}" in str(first)
    second = vj.solve(scan(first.shift), y, vj.dncnn())
    assert second.ok
    assert abs(second.shift) < 0.2
    assert psnr(second.x, X) > psnr(first.x, X) + 10
