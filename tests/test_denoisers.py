import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from common import FIXTURES, camera, nmse_db, noisy
from numpy.testing import assert_allclose
from support.problems import load_image, psnr, sparse_signal

import vampjax as vj
from vampjax.denoisers import planes
from vampjax.denoisers.divergence import denoise, sign_probe


def test_bernoulli_gaussian_is_bayes_rule():
    r = np.linspace(-3, 3, 41)
    active = 0.1 * scipy.stats.norm.pdf(r, scale=2.2**0.5)
    posterior = active / (active + 0.9 * scipy.stats.norm.pdf(r, scale=0.2**0.5))
    assert_allclose(vj.bernoulli_gaussian(0.1, 2.0)(r, 0.2), posterior * r / 1.1, atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("prior", [vj.bernoulli_gaussian(0.1, 1.0), vj.soft_threshold(1.5)])
def test_probed_divergences_match_the_closed_form(prior, is_complex):
    r = jnp.asarray(noisy(sparse_signal(50_000, 0.1, 0), 0.3))
    r = r + 1j * r[::-1] if is_complex else r
    probe, variance = sign_probe(jax.random.key(0), r), jnp.float32(0.09)
    closed = denoise(prior, r, variance, probe)[1]
    assert_allclose(denoise(lambda r, v: prior(r, v), r, variance, probe)[1], closed, rtol=0.02)

    @jax.custom_vjp
    def without_forward_mode(r, v):
        return prior(r, v)

    without_forward_mode.defvjp(lambda r, v: (prior(r, v), None), lambda _, g: (g, None))
    assert_allclose(denoise(without_forward_mode, r, variance, probe)[1], closed, rtol=0.05)


@pytest.mark.parametrize(("scale", "is_complex"), [(1, False), (1e-12, False), (1e9, True)])
def test_sparse_learns_the_prior_that_it_is_not_told(scale, is_complex):
    x = sparse_signal(20_000, 0.1, 0)
    r = noisy(x, 0.1)
    if is_complex:
        other = np.random.default_rng(1).standard_normal(x.size, "f4") * (x != 0)
        x, r = x + 1j * other, r + 1j * noisy(other, 0.1, seed=2)
    parts = 1 + is_complex
    told, slope = vj.bernoulli_gaussian(0.1, parts).with_divergence(r, parts * 0.01)
    learned, its_slope = vj.sparse().with_divergence(scale * r, parts * (0.1 * scale) ** 2)
    assert nmse_db(learned / scale, x) < nmse_db(told, x) + 0.05
    assert_allclose(its_slope, slope, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 3.0])
@pytest.mark.parametrize("variance", [0.0, 1e-4])
def test_sparse_keeps_a_constant(value, variance):
    assert_allclose(vj.sparse()(np.full(20_000, value), variance), value, atol=0.02)


def _regression(seed, draw, count):
    rng = np.random.default_rng(seed)
    matrix, x = rng.standard_normal((200, 500)), np.zeros(500)
    x[rng.choice(500, count, replace=False)] = draw(rng, count)
    A = vj.as_operator(matrix)
    return A, vj.measure(seed, A, x, 40)[0], x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "rival", "lead"),
    [
        (lambda rng, count: rng.standard_normal(count), vj.bernoulli_gaussian(0.08), -1),
        (lambda rng, count: rng.standard_t(1.5, count), vj.soft_threshold(), 3),
        (lambda rng, count: np.ones(count), vj.soft_threshold(), 6),
    ],
    ids=["Gaussian", "heavy tails", "ones"],
)
def test_a_solve_with_sparse_holds_its_own(draw, rival, lead):
    for seed in range(4):
        A, y, x = _regression(seed, draw, 40)
        ours, theirs = (nmse_db(vj.solve(A, y, prior).x, x) for prior in (vj.sparse(), rival))
        assert ours < theirs - lead


@pytest.mark.slow
@pytest.mark.parametrize("prior", [vj.sparse(), vj.soft_threshold()], ids=["sparse", "soft"])
def test_bounds_hold_exactly_and_beat_nnls(prior):
    for seed in range(4):
        A, y, x = _regression(seed, lambda rng, count: rng.uniform(0, 0.9, count).clip(0, 0.7), 20)
        sol = vj.solve(A, y, vj.bounded(prior, 0, 0.7))
        assert 0 <= sol.x.min() <= sol.x.max() <= 0.7
        nnls = scipy.optimize.nnls(np.asarray(A.matrix), np.asarray(y), maxiter=10**4)[0]
        assert nmse_db(sol.x, x) < nmse_db(nnls, x) - 3


def test_a_bounded_host_denoiser_has_the_slope_of_what_is_inside():
    r = jnp.asarray(noisy(np.zeros(4000, "f4"), 1))
    halved = vj.bounded(vj.host_denoiser(lambda r, v: r / 2), low=0)
    slope = denoise(halved, r, jnp.float32(1), sign_probe(jax.random.key(0), r))[1]
    assert_allclose(slope, 0.25, rtol=0.1)


def test_sure_finds_the_best_threshold():
    x = sparse_signal(20_000, 0.05, 0)
    r = noisy(x, 0.1)
    best = min(nmse_db(vj.soft_threshold(t)(r, 0.01), x) for t in np.arange(0.5, 3, 0.1))
    assert nmse_db(vj.soft_threshold()(r, 0.01), x) < best + 0.1


@pytest.mark.parametrize("shape", [(1001,), (45, 31), (30, 34, 3), (15, 14, 13)])
def test_wavelet_is_lossless_without_noise_and_removes_noise(shape):
    x = np.float32(np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1).T < 0.4)
    r = noisy(x, 0.3)
    assert_allclose(vj.wavelet()(r, 0.0), r, atol=1e-4)
    assert nmse_db(vj.wavelet()(r, 0.09), x) < nmse_db(r, x) - 4


@pytest.mark.parametrize("shape", [(1001,), (45, 31), (15, 14, 13)])
def test_wavelet_does_best_when_told_about_the_true_variance(shape):
    x = np.float32(np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1).T < 0.4)
    errors = [nmse_db(vj.wavelet()(noisy(x, 0.3), 0.09 * k), x) for k in (1, 0.5, 0.7, 1.4, 2)]
    assert errors[0] < min(errors) + 0.7


@pytest.mark.parametrize("sigma", [1, 10, 50, 200, 1500])
def test_dncnn_beats_wavelets_at_every_noise_level(sigma):
    x = camera(256)[:-1, 3:]
    r, variance = noisy(x, sigma / 255), (sigma / 255) ** 2
    assert psnr(vj.dncnn()(r, variance), x) > max(psnr(vj.wavelet()(r, variance), x), psnr(r, x))


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (2, -1), (1e-6, 0), (1e6, 1e6)])
def test_dncnn_is_free_of_units(scale, offset):
    r = noisy(camera(256)[:-1, 3:], 0.1)
    scaled = vj.dncnn()(scale * r + offset, (0.1 * scale) ** 2)
    assert_allclose((scaled - offset) / scale, vj.dncnn()(r, 0.01), atol=1e-3)


def test_dncnn_takes_tiny_and_constant_images():
    assert_allclose(vj.dncnn()(np.full((1, 3), 7), 0.0), 7, atol=1e-3)


def test_strips_join_without_seams(monkeypatch):
    net, r = vj.dncnn().fine, jnp.asarray(noisy(camera(512)[:333, 200:240], 0.1) * 4 - 2)
    whole = jax.jit(lambda r: net(r, jnp.float32(0.4)))(r)
    monkeypatch.setattr(planes, "_STRIP_PIXELS", 1)
    assert_allclose(jax.jit(lambda r: net(r, jnp.float32(0.4)))(r), whole, atol=0.02)


@pytest.mark.parametrize("height", [193, 208, 333, 448, 461])
def test_strips_cover_each_row_from_beyond_their_halo_and_waste_little(monkeypatch, height):
    def clearance(strip, _):
        """Each row's own value, and how far it is from the strip's ends."""
        windows.append(len(strip))
        rows = jnp.arange(len(strip), dtype=strip.dtype)[:, None]
        return strip, jnp.minimum(rows, rows[::-1]), strip - rows

    monkeypatch.setattr(planes, "_STRIP_PIXELS", 1)
    windows, image = [], np.arange(height, dtype="f4")[:, None]
    values, clear, starts = jax.jit(lambda v: planes.by_strip(clearance, v, v[0, 0]))(image)
    assert_allclose(values, image)
    assert np.all(clear >= np.minimum(np.minimum(image, image[::-1]), 32))
    assert not np.any(starts % 16)
    count = len(np.unique(starts))
    assert count * windows[0] < height + (count - 1) * (64 + 16) + count * 16


def test_weights_of_format_1_still_give_their_result():
    stored = np.load(FIXTURES / "weights-v1-expected.npy")
    assert_allclose(vj.dncnn(FIXTURES / "weights-v1.npz")(stored[0], 0.01), stored[1], atol=1e-4)


def test_weights_of_format_2_still_give_their_result():
    r, *stored = np.load(FIXTURES / "weights-v2-expected.npy")
    assert_allclose(vj.dncnn(FIXTURES / "weights-v2.npz").with_errors(r, 0.01), stored, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vj.bernoulli_gaussian(5, 1), "sparsity must be"),
        (lambda: vj.bernoulli_gaussian(0.1, -1), "variance must be"),
        (lambda: vj.soft_threshold(-1), "threshold must be"),
        (lambda: vj.bounded(vj.sparse(), 1, 0), "low must be below high"),
        (lambda: vj.bounded(vj.sparse(), np.nan), "low must be"),
        (lambda: vj.bounded(vj.sparse, 0), "must be built first"),
        (lambda: vj.bounded(lambda r, v: r, 0)(np.ones(3, "c8"), 1.0), "needs a real signal"),
        (lambda: vj.wavelet(0), "levels must be"),
        (lambda: vj.host_denoiser(3), "fn must be"),
        (lambda: vj.dncnn()(np.ones(64), 1.0), "use wavelet"),
        (lambda: vj.dncnn(FIXTURES / "measurement-v1-fijl.npz"), "not a weights file"),
        (lambda: vj.load_dncnn(FIXTURES), "no file named like"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_papers_bank_picks_its_net_inside_jit(data):
    bank, x = vj.load_dncnn(data / "dncnn20"), load_image(data / "set11" / "cameraman.png")
    apply = jax.jit(lambda bank, r, variance: bank(r, variance))
    for sigma, least in ((25, 29.3), (50, 26.4)):
        assert psnr(apply(bank, noisy(x, sigma / 255), (sigma / 255) ** 2), x) > least


@pytest.mark.parametrize(("nets", "least"), [(vj.dncnn(), 0.25), (vj.dncnn().steady, 0.22)])
def test_dncnn_has_no_jump_between_its_two_nets(nets, least):
    x, sigmas = noisy(camera(), 0.25), np.linspace(least, least + 0.12, 60)  # around the blend
    estimates = np.array([nets(x, sigma**2) for sigma in sigmas])
    changes = np.linalg.norm(np.diff(estimates, axis=0), axis=(1, 2))
    assert np.max(changes[1:] / changes[:-1]) < 1.5
