"""A dictionary that holds spikes explains lone large entries of y, so they are no outliers."""

import jax
import numpy as np
import pytest
from common import nmse_db
from scipy.fft import idct
from scipy.linalg import hadamard

import vampjax as vj

pytestmark = pytest.mark.slow
ROWS = 256
SPIKES = np.eye(ROWS)
OTHERS = {
    "sines": idct(SPIKES, axis=0, norm="ortho"),
    "two bases": np.hstack([idct(SPIKES, axis=0, norm="ortho"), hadamard(ROWS) / 16]),
    "random": np.random.default_rng(0).standard_normal((ROWS, 3 * ROWS)) / 16,
    "steps": np.tri(ROWS) / np.sqrt(ROWS - np.arange(ROWS)),
}


def spiky(others, seed):
    matrix, rng = np.hstack([SPIKES, others]).astype("f4"), np.random.default_rng(seed)
    x, count = np.zeros(matrix.shape[1], "f4"), (1, 2, 3, 5, 8)[seed % 5]
    x[rng.permutation(ROWS)[:count]] = rng.choice([-1, 1], count) * rng.uniform(1, 3, count)
    x[-1 - rng.permutation(others.shape[1])[:4]] = 0.7 * rng.standard_normal(4)
    A = vj.as_operator(matrix)
    return A, vj.measure(seed, A, x, 35)[0], x


@pytest.mark.parametrize("denoiser", [vj.sparse, vj.soft_threshold])
@pytest.mark.parametrize("name", OTHERS)
def test_the_spikes_are_recovered(name, denoiser):
    for seed in range(10):
        A, y, x = spiky(OTHERS[name], seed)
        sol = vj.solve(A, y, denoiser())
        assert not sol.outliers.any()
        assert nmse_db(sol.x[:ROWS], x[:ROWS]) < -15


def test_so_they_are_in_a_batch_under_jit():
    problems = [spiky(OTHERS["two bases"], seed) for seed in range(8)]
    _, ys, xs = zip(*problems, strict=True)
    batch = jax.jit(jax.vmap(lambda y: vj.solve(problems[0][0], y, vj.sparse())))(np.stack(ys))
    assert max(map(nmse_db, batch.x, xs)) < -35


@pytest.mark.parametrize("count", [1, 20])
def test_without_spikes_in_the_dictionary_they_are_outliers(count):
    A, rng = vj.as_operator(OTHERS["random"].astype("f4")), np.random.default_rng(count)
    x = rng.standard_normal(3 * ROWS) * (rng.random(3 * ROWS) < 0.01)
    y = np.array(vj.measure(0, A, x, 35)[0])
    y[:count] += 5
    sol = vj.solve(A, y, vj.sparse())
    assert np.flatnonzero(sol.outliers).tolist() == list(range(count))
    assert nmse_db(sol.x, x) < -35
