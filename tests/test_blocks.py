"""Variances per block: declaring the blocks, the solve, and its prediction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import skimage.data
import skimage.transform
from common import camera, nmse_db
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from support.problems import black_box, decibels, mean_square, psnr

import vampjax as vj

PRIOR = vj.bernoulli_gaussian(0.05, 1.0)


def gaussian(rows, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns), "f4")


def uneven_signal(count, size, seed=0):
    """From 1% of non-zeros in the first block to 9% in the last."""
    rng, shares = np.random.default_rng(seed), np.linspace(0.01, 0.09, count).repeat(size)
    return np.float32(rng.standard_normal(count * size) * (rng.random(count * size) < shares))


def bar_error(sol, x):
    return float(decibels(sol.mse / mean_square(sol.x - x)))


@pytest.mark.parametrize(
    ("shape", "block"), [((10,), (4,)), ((5, 7), (2, 3)), ((4, 6, 3), (2, 4)), ((3, 4, 5), (2,))]
)
def test_blocks_declares_the_partition_that_probing_finds(shape, block):
    A = vj.blocks(gaussian(2, np.prod(block)), shape, block)
    declared = A._partition()
    x, y = declared.x, declared.y
    assert declared.repeats_channels == (len(shape) == 3)
    labels, rows = (np.asarray(layout.places // layout.width) for layout in (x, y))
    dense = np.asarray(jax.jacfwd(lambda v: A(v.reshape(shape)).ravel())(np.zeros(labels.size)))
    assert_array_equal(dense != 0, rows[:, None] == labels)

    found = vj.blockwise(black_box(A), 7 * labels.reshape(shape) - 3)._partition()
    assert_array_equal(found.y.places // found.y.width, rows)
    parts = np.arange(1, 2 * labels.size + 1, dtype="f4")
    for layout in x, found.x:
        assert_array_equal(layout.join(layout.cut(parts)), parts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: vj.blockwise(A, np.arange(8) % 2), "more than one block"),
        (lambda A: vj.blockwise(A, np.arange(7)), "labels has shape"),
        (lambda A: vj.blockwise(A, np.arange(8) / 4), "must be integers"),
        (lambda A: vj.blockwise(A, np.arange(8) // 4, 5), "names a block"),
        (lambda A: jax.jit(lambda A: vj.blockwise(A, np.arange(8) // 4))(A), "give it y_labels"),
        (lambda A: vj.blockwise(np.eye(8), 0), "must be an operator"),
    ],
)
def test_a_wrong_declaration_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(vj.blocks(gaussian(2, 4), 8, 4))


@pytest.mark.slow
def test_one_solve_matches_exact_vamp_on_each_block_alone():
    matrix, x = gaussian(200, 500), uneven_signal(8, 500)
    A = vj.blocks(matrix, x.shape, 500)
    y, noise_var = vj.measure(0, A, x, 30)
    sol = vj.solve(A, y, PRIOR)
    alone = [vj.solve(vj.as_operator(matrix), v, PRIOR, noise_var, vj.Exact()).x for v in y]
    assert nmse_db(sol.x, x) < nmse_db(np.concatenate(alone), x) + 0.3
    assert sol.calibrated
    assert sol.noise_var == pytest.approx(float(noise_var), rel=0.15)
    assert not sol.outliers.any()


def _by_parts(matrices, x):
    parts = jnp.split(x, np.cumsum([matrix.shape[1] for matrix in matrices[:-1]]))
    return jnp.concatenate([matrix @ part for matrix, part in zip(matrices, parts, strict=True)])


@pytest.mark.slow
def test_a_users_unequal_blocks_get_their_own_variances():
    shapes = (900, 2000), (1000, 1500), (1100, 1000)
    matrices = [gaussian(*shape) / shape[0] ** 0.5 for shape in shapes]
    x, labels = uneven_signal(9, 500), np.repeat([0, 1, 2], [shape[1] for shape in shapes])
    plain = vj.as_operator(Partial(_by_parts, matrices), x.shape)
    y, noise_var = vj.measure(0, plain, x, 30)
    sol = vj.solve(vj.blockwise(plain, labels), y, vj.sparse(), noise_var)
    assert sol.calibrated
    parts = zip(matrices, np.split(y, [900, 1900]), strict=True)
    alone = [vj.solve(vj.as_operator(M), v, PRIOR, noise_var, vj.Exact()).x for M, v in parts]
    assert nmse_db(sol.x, x) < nmse_db(np.concatenate(alone), x) + 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "is_told"), [(np.inf, False), (20, False)])
def test_a_picture_by_blocks_is_calibrated_and_as_predicted(snr_db, is_told):
    x, A = camera(256), vj.blocks(gaussian(150, 750), (256, 256), (25, 30))
    y, noise_var = vj.measure(0, A, x, snr_db)
    sol = vj.solve(A, y, vj.dncnn(), noise_var if is_told else None)
    assert sol.calibrated
    assert sol.num_iters <= 25
    assert abs(bar_error(sol, x)) < 1
    predicted = vj.state_evolution(A, x, vj.dncnn(), noise_var, num_iters=12, samples=1)
    assert abs(decibels(predicted.nmse[-1]) - nmse_db(sol.x, x)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["colour", "complex"])
def test_planes_by_blocks_are_calibrated_and_near_a_black_box(kind):
    x = camera()
    x = np.stack([x, x**2, 1 - x], -1) if kind == "colour" else x * np.exp(2j * x.T).astype("c8")
    A = vj.blocks(gaussian(100, 256), x.shape, 16)
    y = vj.measure(0, A, x, 30)[0]
    sol = vj.solve(A, y, vj.wavelet())
    assert sol.calibrated
    assert psnr(sol.x, x) > psnr(vj.solve(black_box(A), y, vj.wavelet()).x, x) - 1


@pytest.mark.slow
def test_a_colour_photograph_does_as_well_as_its_channels_solved_apart():
    x = skimage.transform.resize(skimage.data.astronaut(), (64, 64)).astype("f4")
    A, grey = (vj.blocks(gaussian(80, 256), shape, 16) for shape in (x.shape, x.shape[:2]))
    y = vj.measure(0, A, x, 35)[0]
    apart = np.stack([vj.solve(grey, y[:, :, c], vj.dncnn()).x for c in range(3)], -1)
    sol = vj.solve(A, y, vj.dncnn())
    assert sol.calibrated
    assert psnr(sol.x, x) > psnr(apart, x) - 0.2


@pytest.mark.slow
@pytest.mark.parametrize("rows", [np.arange(80), np.arange(0, 240, 3)], ids=["low", "spread"])
def test_blocks_that_are_not_randomly_oriented_do_as_well_as_a_black_box(rows):
    x, A = camera(128), vj.blocks(scipy.fft.dct(np.eye(256), axis=0)[rows], (128, 128), 16)
    y = vj.measure(0, A, x, 40)[0]
    sol = vj.solve(A, y, vj.dncnn())
    assert not sol.calibrated
    assert psnr(sol.x, x) > psnr(vj.solve(black_box(A), y, vj.dncnn()).x, x) - 0.3


@pytest.mark.slow
def test_black_and_lost_blocks_and_a_spike_do_no_harm():
    x, A = camera(128), vj.blocks(gaussian(80, 256), (128, 128), 16)
    x[:32, :32] = 0
    y = np.array(A(x))
    clean = psnr(vj.solve(A, y, vj.dncnn()).x, x)
    assert clean > 27
    is_lost = np.zeros(y.shape, bool)
    is_lost[1, 6] = True
    assert psnr(vj.solve(A, np.ma.masked_array(y, is_lost), vj.dncnn()).x, x) > clean - 1
    y[4, 4, 7] += 5 * y.std()
    sol = vj.solve(A, y, vj.dncnn())
    assert np.argwhere(sol.outliers).tolist() == [[4, 4, 7]]
    assert psnr(sol.x, x) > clean - 0.3


@pytest.mark.slow
def test_blocks_run_under_vmap_and_have_gradients():
    matrix, x = gaussian(200, 400) / 14, uneven_signal(4, 400)
    noise, change = 0.03 * gaussian(4, 200, 1), gaussian(200, 400, 2) / 14

    def loss(t):
        A = vj.blocks(matrix + t[1] * change, x.shape, 400)
        y = vj.blocks(matrix, x.shape, 400)(x) + (1 + t[0]) * noise
        return jnp.sum((vj.solve(A, y, PRIOR, max_iters=200, tol=1e-7).x - x) ** 2)

    at, steps = jnp.array([0, 0.05]), jnp.array([[0.05, 0], [0, 0.003]])
    above, below = jax.vmap(loss)(jnp.concatenate([at + steps, at - steps])).reshape(2, 2)
    assert_allclose(jax.grad(loss)(at), (above - below) / (2 * steps.sum(0)), rtol=0.15)
