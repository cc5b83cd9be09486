"""Limits of `bounded` that the signal does not keep."""

import jax
import numpy as np
import pytest
from common import camera
from support.problems import imaging_operator

import vampjax as vj
from vampjax import Status

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", ["fourier", "ct", "blur", "inpainting"])
@pytest.mark.parametrize(("scale", "shift"), [(255, 0), (1, -0.5)])
def test_they_are_named_and_not_the_baseline_or_phase_that_they_look_like(kind, scale, shift):
    A = imaging_operator(kind, 64, 0)
    y, _ = vj.measure(0, A, scale * camera() + shift, 40)
    with pytest.warns(vj.SolveWarning, match="limits given to bounded"):
        sol = vj.solve(A, y, vj.bounded(vj.dncnn(), 0, 1))
    assert sol.status == Status.OUT_OF_BOUNDS


def test_a_true_baseline_keeps_its_name_in_a_batch():
    A, prior = imaging_operator("fourier", 64, 0), vj.bounded(vj.wavelet(), 0, 1)
    y, _ = vj.measure(0, A, camera(), 40)
    batch = jax.jit(jax.vmap(lambda y: vj.solve(A, y, prior)))(np.stack([y, 255 * y, y + y.std()]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.OUT_OF_BOUNDS, Status.BASELINE]
