"""The default solve against exact VAMP, tuned ADMM and the paper's figures."""

import math

import numpy as np
import pytest
from common import camera, sparse_problem
from numpy.testing import assert_allclose
from problems import imaging_operator, load_image, psnr, variable_density_mask
from results import Results
from stress import check_default
from stress_grid import cases

import vampjax as vj

# Problems of one shape share their compiled programs, so this part of the grid is cheap.
SEEDED_PART = [
    case
    for case in cases(seeds=1)
    if (case.signal == "sparse" and (case.size, case.rate) == (2**14, 0.3))
    and case.kind not in ("0/1 masks", "repeated rows")
    and not (case.kappa == 1e4 and math.isinf(case.snr_db))
]
SEEDED_PART += [case for case in cases(seeds=1) if case.kind == "inpainting"]


@pytest.mark.slow
@pytest.mark.parametrize("case", SEEDED_PART, ids=str)
def test_a_seeded_part_of_the_stress_grid(case, data, tmp_path):
    checks = check_default(case, data, Results(tmp_path / "stress.json"))
    assert {name: distance for name, (distance, has_failed) in checks.items() if has_failed} == {}


@pytest.mark.slow
def test_the_papers_experiment(data):
    x = load_image(data / "set11" / "man.png")
    A = vj.fijl(0, x.shape, 0.05, 1e3)
    sol = vj.solve(A, vj.measure(0, A, x, 40)[0], vj.dncnn())
    assert psnr(sol.x, x) >= 24.8
    assert sol.calibrated
    assert -10 * np.log10(sol.mse) == pytest.approx(psnr(sol.x, x), abs=1)


@pytest.mark.slow
def test_variable_density_fourier_sampling(data):
    x = load_image(data / "set11" / "cameraman.png")
    A = vj.fourier(variable_density_mask(256, 0.27, 0, decay=0.8))
    noise = np.random.default_rng(0).standard_normal((*A.output_shape, 2)) @ [1, 1j]
    y = A(x) + (1e-4 / 2) ** 0.5 * noise
    sol = vj.solve(A, y, vj.dncnn(), 1e-4)
    assert psnr(A.adjoint(y), x) < 25
    assert psnr(sol.x, x) >= 32
    assert not sol.calibrated


def test_blur_is_undone_and_reported_as_not_calibrated():
    x, A = camera(), imaging_operator("blur", 64, 0)
    y, _ = vj.measure(0, A, x, 40)
    sol = vj.solve(A, y, vj.dncnn())
    assert psnr(sol.x, x) > psnr(y, x) + 3
    assert not sol.calibrated


@pytest.mark.parametrize("snr_db", [10, 40])
def test_noise_is_learned_where_the_spectrum_cannot_reveal_it(snr_db):
    problem = sparse_problem(kappa=1, rate=1, snr_db=snr_db)
    sol = problem.solve(noise_var=None)
    assert sol.calibrated
    assert_allclose(sol.noise_var, problem.noise_var, rtol=0.25)
