"""What A cannot see of a picture: its level, or whole frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import camera, nmse_db
from jax.tree_util import Partial
from support.problems import decibels, mean_square, sparse_signal

import vampjax as vj
from vampjax import Status
from vampjax.operators.flat import Flat
from vampjax.problem.survey import survey


def uniform_mask(rate, has_centre=True, seed=0):
    mask = np.random.default_rng(seed).random((64, 64)) < rate
    mask[32, 32] = has_centre
    return mask


def k_space(mask):
    """With the mask as an array, so that all masks share their programs."""

    def sample(mask, x):
        return mask * jnp.fft.fftshift(jnp.fft.fft2(x, norm="ortho"))

    return vj.as_operator(Partial(sample, mask.astype("f4")), (64, 64), dtype=jnp.complex64)


BLIND = {
    "k-space": lambda: vj.fourier(uniform_mask(0.5, False) | (np.arange(64) == 33)),
    "complex k-space": lambda: k_space(uniform_mask(0.9, False)),
    "differences": lambda: vj.as_operator(
        lambda x: jnp.stack([x - jnp.roll(x, 1, axis) for axis in (0, 1)]), (64, 64)
    ),
    "balanced masks": lambda: (
        vj.fijl(0, (64, 64), 0.4, 1) @ vj.as_operator(lambda x: x - x.mean(), (64, 64))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [30, np.inf])
@pytest.mark.parametrize("denoiser", [vj.dncnn, vj.wavelet])
@pytest.mark.parametrize("kind", BLIND)
def test_a_level_that_nothing_settles_is_named(kind, denoiser, snr_db):
    A, x = BLIND[kind](), camera()
    with pytest.warns(vj.SolveWarning, match="blind to a constant"):
        sol = vj.solve(A, vj.measure(0, A, x, snr_db)[0], denoiser())
    assert sol.status == Status.HIDDEN_LEVEL
    assert not sol.calibrated
    assert sol.mse > np.var(x) / 2
    assert np.var(sol.x - x) < np.var(x) / 2


@pytest.mark.slow
def test_a_row_for_the_mean_is_a_remedy():
    x, mean = camera(), vj.as_operator(lambda x: x.sum()[None] / 64, (64, 64))
    A = vj.stack([BLIND["balanced masks"](), mean])
    sol = vj.solve(A, vj.measure(0, A, x, 40)[0], vj.dncnn())
    assert sol.ok
    assert nmse_db(sol.x, x) < -20


@pytest.mark.slow
def test_a_sparse_prior_settles_the_level_even_if_it_is_not_declared():
    def shrink(noisy, variance):
        return noisy - jnp.clip(noisy, -1.5 * variance**0.5, 1.5 * variance**0.5)

    A, x = vj.fourier(uniform_mask(0.3, False)), sparse_signal(64**2, 0.03, 0).reshape(64, 64)
    sol = vj.solve(A, vj.measure(0, A, np.abs(x), 40)[0], shrink)
    assert sol.ok
    assert sol.calibrated
    assert abs(decibels(sol.mse / mean_square(sol.x - np.abs(x)))) < 1


@pytest.mark.slow
def test_a_batch_names_only_the_member_that_lacks_frequency_0():
    def solve(mask):
        A = k_space(mask)
        return vj.solve(A, vj.measure(0, A, camera(), 30)[0], vj.wavelet()).status

    masks = np.stack([uniform_mask(0.9, has_centre) for has_centre in (True, False)])
    assert jax.jit(jax.vmap(solve))(masks).tolist() == [Status.CONVERGED, Status.HIDDEN_LEVEL]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.6, 0.9])
@pytest.mark.parametrize("seed", range(4))
def test_the_error_bar_under_a_uniform_mask_is_right_or_not_calibrated(rate, seed):
    A, x = k_space(uniform_mask(rate, seed=seed)), camera()
    sol = vj.solve(A, vj.measure(0, A, x, 35)[0], vj.dncnn())
    assert not sol.calibrated or abs(decibels(sol.mse / mean_square(sol.x - x))) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "keeps_smooth"),
    [
        (lambda: vj.fourier(uniform_mask(0.3)), True),
        (lambda: vj.fourier(uniform_mask(0.5)[:1].repeat(64, 0), dtype=np.complex64), True),
        (lambda: vj.fourier(uniform_mask(0.5)[:, :1].repeat(64, 1), dtype=np.complex64), True),
        (lambda: vj.fourier(uniform_mask(1)), False),
        (lambda: vj.fourier(uniform_mask(0.3), key=0), False),
        (lambda: vj.fijl(0, (64, 64), 0.1, 1000), False),
        (lambda: vj.hadamard(0, (64, 64), 0.3, binary=True), False),
    ],
)
def test_the_survey_tells_operators_that_do_not_mix_frequencies(build, keeps_smooth):
    assert survey(Flat.of(build(), jnp.zeros(())), jax.random.key(0)).keeps_smooth == keeps_smooth


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0, 5])
def test_the_error_bar_declines_if_a_spot_of_the_picture_is_never_lit(radius):
    x = camera()
    is_lit = np.hypot(*(np.indices(x.shape) - 31.5)) > radius
    A = vj.fijl(0, x.shape, 0.9, 10) @ vj.as_operator(lambda x: x * is_lit, x.shape)
    y, noise_var = vj.measure(0, A, x, 35)
    sol = vj.solve(A, y, vj.dncnn(), noise_var)
    assert sol.ok
    assert sol.calibrated == (abs(decibels(sol.mse / mean_square(sol.x - x))) < 1) == (radius == 0)
