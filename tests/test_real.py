"""The quick rows of scripts/real.py, and its CT matrices."""

import numpy as np
import pytest
from real import ROWS
from real_data.projector import fan_beam, parallel_beam
from real_data.scans import SCANS

import vampjax as vj


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brain, one coil", "single pixel, cameraman", "lensless"])
def test_a_real_scan_reaches_its_target_with_nothing_given(name, data):
    if not (data / "real").is_dir():
        pytest.skip("VAMPJAX_DATA has no folder real/")
    scan = SCANS[name](data / "real")
    sol = vj.solve(scan.A, scan.y, vj.dncnn())
    assert ROWS[name].is_met(scan.score(np.asarray(sol.x)))


def test_the_projectors_give_a_gaussians_line_integrals():
    angles, offsets = np.linspace(0, 3, 7), np.arange(40) - 19.5
    rows, columns = np.indices((48, 48)) - 23.5
    blob = np.exp(-((columns - 5) ** 2 + (rows + 3) ** 2) / 32)
    centres = 5 * np.cos(angles) + 3 * np.sin(angles)
    expected = np.sqrt(32 * np.pi) * np.exp(-((offsets - centres[:, None]) ** 2) / 32)
    for matrix in (parallel_beam(48, angles, 40), fan_beam(48, angles, 40, 2, 1e5, 2e5)):
        np.testing.assert_allclose(matrix @ blob.ravel(), expected.ravel(), atol=0.1)
