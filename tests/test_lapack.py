import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vampjax as vj
from vampjax import lapack

MATRICES = np.random.default_rng(0).standard_normal((3, 7, 4)).astype("f4")


@pytest.mark.parametrize("function", [lapack.svd, lapack.triangular_factor])
def test_a_batch_reaches_lapack_one_matrix_at_a_time(function):
    calls = jax.jit(jax.vmap(function)).lower(MATRICES).as_text().splitlines()
    assert {'num_batch_dims = "0"' in line for line in calls if "@lapack_" in line} == {True}


def test_batched_least_squares_match_numpy():
    target = np.arange(7, dtype="f4")
    found = jax.vmap(lapack.least_squares, (0, None))(MATRICES, target)
    assert_allclose(found, np.linalg.pinv(MATRICES) @ target, atol=1e-4)


def test_the_spectrum_of_a_matrix_has_the_gradient_of_its_energy():
    gradient = jax.grad(lambda matrix: vj.as_operator(matrix).spectrum().eigenvalues.sum())
    assert_allclose(gradient(MATRICES[0]), 2 * MATRICES[0], atol=1e-4)
