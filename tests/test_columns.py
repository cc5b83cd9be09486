"""Columns of unequal norms, against the same problem with its columns divided by them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import nmse_db
from flax import struct
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support.dictionaries import regression
from support.problems import black_box, decibels, mean_square, sparse_signal

import vampjax as vj
from vampjax.denoisers.divergence import denoise, sign_probe
from vampjax.denoisers.rescaled import Rescaled
from vampjax.operators.flat import Flat
from vampjax.problem.columns import equalising_scales, look_alike

KEY = jax.random.key(0)


def spread(seed, decades=2):
    return 10 ** np.random.default_rng([seed, 1]).uniform(-decades / 2, decades / 2, 500)


def flat(A):
    return Flat.of(A, jnp.zeros(()))


def scales_of(A):
    return np.asarray(jax.jit(equalising_scales)(flat(A), KEY))


def test_scales_undo_the_norms_but_not_a_direction_that_all_columns_share():
    matrix, norms = regression("Gaussian", 1, 0).matrix / 200**0.5, spread(0, decades=8)
    norms[:50] = 0
    scales = scales_of(vj.as_operator(matrix * norms))
    assert not scales[:50].any()
    assert np.std(np.log(scales[50:] * norms[50:])) < 0.12
    assert_allclose(np.sum((matrix * norms * scales) ** 2), 500, rtol=0.05)
    shared = np.outer(*(np.random.default_rng(1).standard_normal(side) for side in (200, 500)))
    assert (scales_of(vj.as_operator(matrix + 10 * shared)) == 1).all()


@pytest.mark.parametrize(("factor", "is_alike"), [(1, True), (5, False), (0.1, False), (0, False)])
def test_one_odd_column_is_noticed(factor, is_alike):
    matrix = regression("Gaussian", 1, 0).matrix
    matrix[:, 7] *= factor
    assert jax.jit(look_alike)(flat(vj.as_operator(matrix)), KEY) == is_alike


@pytest.mark.slow
def test_a_column_that_is_only_rounding_is_dead():
    is_seen = np.arange(5000) % 5 > 0
    A = vj.as_operator(lambda x: jnp.fft.irfft(jnp.fft.rfft(x)) * is_seen, 5000)
    assert np.asarray(A.adjoint(np.ones(5000)))[~is_seen].any()
    assert ((scales_of(A) > 0) == is_seen).all()


@pytest.mark.slow
def test_complex_entries_keep_their_exact_divergence():
    r = jnp.asarray(np.random.default_rng(0).standard_t(2, (400, 2)) @ [1, 1j])
    arguments = r, jnp.float32(1), sign_probe(KEY, r)
    plain, rescaled = vj.soft_threshold(1), Rescaled(vj.soft_threshold(1), jnp.ones(400))
    for ours, theirs in zip(denoise(rescaled, *arguments), denoise(plain, *arguments), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda x: vj.sparse(),
        lambda x: vj.soft_threshold(),
        lambda x: vj.bernoulli_gaussian(0.04, float(np.sum(x**2) / 20)),
    ],
    ids=["sparse", "soft", "bernoulli"],
)
def test_two_decades_cost_under_3_db(prior):
    for seed, does_shrink in enumerate([False, True] * 2):
        matrix, x, *_ = regression("Gaussian", 20, seed)
        norms = spread(seed)
        x, A = x / norms**does_shrink, vj.as_operator(matrix * norms)
        y, _ = vj.measure(seed, A, x, 40)
        sol = vj.solve(A, y, prior(x), truth=x)
        ideal = vj.solve(vj.as_operator(matrix), y, prior(x * norms), truth=x).x / norms
        assert nmse_db(sol.x, x) < nmse_db(ideal, x) + 3
        assert_allclose(decibels(sol.history.nmse[-1]), nmse_db(sol.x, x), atol=0.01)
        assert not sol.calibrated
        assert abs(decibels(sol.mse / np.mean((sol.x - x) ** 2))) < 10


@pytest.mark.slow
def test_a_batch_of_black_boxes_with_bounds_and_with_zero_and_faint_columns():
    matrix, x, y, _ = regression("Gaussian", 20, 0)
    y += matrix @ (np.abs(x) - x)
    x, empty = np.abs(x), np.flatnonzero(x == 0)
    norms = np.stack([np.ones(500), spread(0), np.ones(500), np.ones(500)])
    norms[2, empty[:300]], norms[3, empty[:20]] = 0, 1e-8
    prior = vj.bounded(vj.sparse(), 0, 50)

    def solve(matrix):
        return vj.solve(vj.as_operator(Partial(jnp.matmul, matrix), 500), y, prior)

    batch = jax.jit(jax.vmap(solve))(matrix * norms[:, None])
    plain = vj.solve(black_box(vj.as_operator(matrix)), y, prior)
    assert_allclose(batch.x[0], plain.x, atol=1e-4)
    assert_allclose(batch.mse[0], plain.mse, rtol=0.02)
    assert batch.calibrated.tolist() == [True, False, False, False]
    assert batch.ok.all()
    assert batch.x.min() == 0
    for found, units in zip(batch.x, np.where(norms > 1e-6, norms, 1), strict=True):
        assert nmse_db(found, x / units) < nmse_db(plain.x / units, x / units) + 3


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "is_calibrated"), [(10, True), (40, False)])
def test_a_zero_column_spoils_the_error_bar_only_if_its_entry_could_move_it(snr_db, is_calibrated):
    A, x = vj.fijl(0, 2**14, 0.3, 10), sparse_signal(2**14, 0.05, 0)
    is_seen = np.arange(x.size) != np.abs(x).argmax()
    A = A @ vj.as_operator(Partial(jnp.multiply, is_seen.astype("f4")), x.shape)
    sol = vj.solve(A, vj.measure(0, A, x, snr_db)[0], vj.sparse())
    assert sol.calibrated == is_calibrated
    assert (abs(decibels(sol.mse / mean_square(sol.x - x))) < 1) == is_calibrated


@pytest.mark.slow
def test_the_error_bar_counts_the_entries_that_a_mask_hides():
    x, is_seen = sparse_signal(2**14, 0.05, 0), np.random.default_rng(1).random(2**14) < 0.5
    A = vj.as_operator(Partial(jnp.multiply, is_seen.astype("f4")), x.shape)
    sol = vj.solve(A, vj.measure(0, A, x, 40)[0], vj.sparse())
    assert abs(decibels(sol.mse / mean_square(sol.x - x))) < 1


class Capped(struct.PyTreeNode):
    """A user's own, which has units: no entry exceeds 1."""

    is_separable = True

    def __call__(self, noisy, variance):
        return jnp.clip(noisy - 1.5 * jnp.sqrt(variance), 0, 1)


@pytest.mark.slow
def test_a_users_separable_denoiser_works_in_the_users_units():
    matrix, x, *_ = regression("Gaussian", 20, 0)
    x, A = 1.0 * (x != 0), vj.as_operator(matrix * spread(0))
    sol = vj.solve(A, vj.measure(0, A, x, 80)[0], Capped())
    assert np.abs(sol.x - x).max() < 0.05
