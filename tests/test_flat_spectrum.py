"""Operators with nearly orthogonal rows, where only the denoiser can tell noise from signal."""

import numpy as np
import pytest
from common import camera, nmse_db
from support.problems import decibels, mean_square, psnr, smooth_phase, sparse_signal

import vampjax as vj

pytestmark = pytest.mark.slow
SHAPE = 64, 64


@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
@pytest.mark.parametrize("rate", [0.5, 0.9, 1])
def test_heavy_noise_is_learned(rate, denoiser):
    x, A = camera(), vj.hadamard(0, SHAPE, rate)
    for snr_db in (0, 10, 20):
        y, noise_var = vj.measure(0, A, x, snr_db)
        told, learned = (vj.solve(A, y, denoiser(), v) for v in (noise_var, None))
        assert learned.ok
        assert psnr(learned.x, x) > psnr(told.x, x) - 0.5


@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("kind", ["identity", "k-space"])
def test_full_sampling_loses_no_row_and_is_no_worse_than_the_inverse(kind, is_told):
    x, A = camera(), vj.as_operator(lambda x: x, SHAPE)
    if kind == "k-space":
        x, A = x * smooth_phase(64, 0), vj.fourier(np.ones(SHAPE, bool), dtype=np.complex64)
    for snr_db in (30, 40, 50):
        y, noise_var = vj.measure(0, A, x, snr_db)
        sol = vj.solve(A, y, vj.wavelet(), noise_var if is_told else None)
        assert not sol.outliers.any()
        assert psnr(sol.x, x) > psnr(A.adjoint(y), x) - 0.5
        assert not sol.calibrated or abs(decibels(sol.mse / mean_square(sol.x - x))) < 2


@pytest.mark.parametrize("kappa", [1.5, 3, 10])
@pytest.mark.parametrize("snr_db", [20, 30])
def test_noise_that_a_square_operator_hides_at_first_is_learned(kappa, snr_db):
    prior = vj.bernoulli_gaussian(0.2)
    for seed in range(8):
        A, x = vj.fijl(seed, 4096, 1, kappa), sparse_signal(4096, 0.2, seed)
        y, noise_var = vj.measure(seed, A, x, snr_db)
        learned, told = (vj.solve(A, y, prior, given) for given in (None, noise_var))
        assert learned.ok
        assert nmse_db(learned.x, x) < nmse_db(told.x, x) + 0.3
