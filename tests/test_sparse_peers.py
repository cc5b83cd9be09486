"""Draws like those of the benchmark's part `sparse`."""

import numpy as np
import pytest
from benchmark_parts.against_sparse_solvers import score
from support.dictionaries import regression


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [("correlated", 20), ("coherent", 8)])
def test_sparse_is_ahead_of_the_convex_solvers_where_columns_resemble_each_other(kind, count):
    problems = [regression(kind, count, seed) for seed in range(3)]
    ours, *theirs = (
        np.mean([score(name, problem)[0] for problem in problems])
        for name in ("vampjax", "spgl1", "LassoCV")
    )
    assert ours < min(theirs) - 1
    assert max(theirs) < -10


@pytest.mark.slow
def test_half_as_many_non_zeros_as_rows_are_mostly_recovered_on_correlated_columns():
    problems = (regression("correlated", 80, seed, (160, 200)) for seed in range(24))
    assert sum(score("vampjax", problem)[0] < -20 for problem in problems) >= 18
