"""What least squares leaves of a vector, against a dense solve."""

import jax
import numpy as np
import pytest

import vampjax as vj
from vampjax.linear.least_squares import left_over
from vampjax.operators.flat import Flat


@pytest.mark.parametrize("condition", [1, 10])
@pytest.mark.parametrize(("rows", "columns", "rank"), [(60, 20, 20), (20, 60, 20), (40, 40, 15)])
def test_steps_after_convergence_change_nothing(rows, columns, rank, condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (rows, columns))
    matrix = (left * np.geomspace(1, 1 / condition, rank) @ right.T).astype(np.float32)
    y = rng.standard_normal(rows).astype(np.float32)
    A, expected = Flat.of(vj.as_operator(matrix), y), y - left @ (left.T @ y)
    for steps in 60, 200:
        found = jax.jit(left_over)(A, y, steps)
        assert np.linalg.norm(found) < np.linalg.norm(expected) + 1e-3
    np.testing.assert_allclose(jax.jit(left_over)(A, y, 60), expected, atol=1e-3)
