"""The second stage's linear step, against a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np

import vampjax as vj
from vampjax.default.normal import solve_normal
from vampjax.operators.flat import Flat
from vampjax.problem.base import Problem


def test_cg_leaves_under_a_twentieth_of_its_gain_and_half_the_steps_would_not():
    rng, solve = np.random.default_rng(0), jax.jit(solve_normal)
    matrix = rng.standard_normal((60, 200)) * np.geomspace(0.01, 0.3, 60)[:, None]
    y, target, is_seen = rng.standard_normal(60), rng.standard_normal(200), rng.random(60) < 0.9
    A = Flat.of(vj.as_operator(matrix), jnp.zeros(()))
    problem = Problem(A, jnp.asarray(y), jnp.zeros(()), jnp.ones(60, bool))
    seen = matrix[is_seen]

    for penalty in (0.1, 0.5, 2.0):
        W = seen.T @ seen + penalty * np.eye(200)
        exact = np.linalg.solve(W, seen.T @ y[is_seen] + penalty * target)

        arguments = problem, is_seen, np.float32(penalty), target, np.zeros(200)
        x, steps, _ = solve(*arguments, 50)
        earlier, *_ = solve(*arguments, int(steps) // 2)
        left, left_earlier = ((v - exact) @ W @ (v - exact) for v in (x, earlier))
        assert left < 0.05 * (exact @ W @ exact - left) < left_earlier


def test_an_isolated_large_eigenvalue_does_not_end_it_early():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        gains = np.append(np.geomspace(0.03, 1, 199), 100)
        y, target = rng.standard_normal((2, 200)) / np.maximum(gains, 1) ** 2
        A = Flat.of(vj.as_operator(np.diag(gains)), jnp.zeros(()))
        problem = Problem(A, jnp.asarray(y), jnp.zeros(()), jnp.ones(200, bool))
        W, exact = gains**2 + 1e-3, (gains * y + 1e-3 * target) / (gains**2 + 1e-3)
        arguments = problem, np.ones(200), np.float32(1e-3), target, np.zeros(200), 200
        x, *_ = jax.jit(solve_normal)(*arguments)
        assert W @ (x - exact) ** 2 < 0.05 * W @ exact**2
