"""Block A against dense solves and against oracles that know the true signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import PRIOR, nmse_db, sparse_problem
from numpy.testing import assert_allclose
from reproduce_parts.oracle import watch
from support.problems import PAPER_METHODS

import vampjax as vj
from vampjax.default.shifted import solve_shifted
from vampjax.linear.base import Feedback
from vampjax.linear.cg_step import System, cg_step, cold_start
from vampjax.operators.flat import Flat
from vampjax.problem.base import Problem


def dense_problem(seed, rows=30, columns=80):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, columns)) * np.geomspace(1, 0.1, rows)[:, None]
    matrix *= np.sqrt(columns / np.sum(matrix**2))
    y = jnp.asarray(rng.standard_normal(rows))
    A = Flat.of(vj.as_operator(matrix), y)
    return matrix, Problem(A, y, jnp.asarray(0.01, y.dtype), jnp.ones(rows, bool))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("double", [False, True])
def test_cg_reaches_the_dense_solution(seed, double):
    with jax.enable_x64(double):
        matrix, problem = dense_problem(seed)
        W = System(problem.A, 0.01, 0.7)
        cg = jax.lax.fori_loop(0, 200, lambda _, cg: cg_step(W, cg)[0], cold_start(problem.y))
    expected = np.linalg.solve(0.01 * np.eye(30) + 0.7 * matrix @ matrix.T, problem.y)
    assert_allclose(cg.mu, expected, atol=1e-10 if double else 1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_defaults_solve_meets_its_certificate(seed):
    matrix, problem = dense_problem(seed)
    shift, W = jnp.float32(0.01), 0.01 * np.eye(30) + matrix @ matrix.T
    u, steps = jax.jit(solve_shifted)(problem, shift, problem.y, 0 * problem.y, 1e-3, 500)
    exact = np.linalg.solve(W, problem.y)
    assert steps < 60
    assert (u - exact) @ W @ (u - exact) <= 1e-3 * exact @ W @ exact


@pytest.mark.parametrize("rows", [30, 100])
def test_exact_is_the_papers_lmmse(float64, rows):
    matrix, problem = dense_problem(0, rows)
    method, x_ba = vj.Exact(), jnp.linspace(-1, 1, 80)
    state = method.init(problem, None, 1)
    _, message = method.step(problem, state, Feedback(0, x_ba, None, None, None))
    v_ba = float(message.v_ba)
    inverse = np.linalg.inv(0.01 * np.eye(rows) + v_ba * matrix @ matrix.T)
    gamma = -np.trace(matrix.T @ inverse @ matrix) / 80
    assert_allclose(message.x_ab, x_ba - matrix.T @ inverse @ (problem.y - matrix @ x_ba) / gamma)
    assert_allclose(message.v_ab, -1 / gamma - v_ba)


@pytest.mark.parametrize(
    "method",
    [vj.Auto(), vj.Exact(), *(m for name, m in PAPER_METHODS.items() if "single" not in name)],
    ids=repr,
)
def test_errors_follow_the_gaussian_model_that_the_method_reports(float64, method):
    A, x, y, noise_var = sparse_problem(2**17, kappa=10)
    iterations = 2 if getattr(method, "correction", "") == "moments" else 4
    run = watch(A, x, y, PRIOR, noise_var, method, iterations)
    assert_allclose(run.v_ba, np.diag(run.psi), rtol=0.06)
    assert_allclose(run.v_ab, run.true_v_ab, rtol=0.08)
    # h is free of q exactly when γ_A has its oracle value; 0.02 is a 3% error in γ_A.
    correlations = np.corrcoef(run.h[-1], run.q)[0, 1:]
    assert np.abs(correlations).max() < 0.02
    assert scipy.stats.kstest(run.h[-1] / run.h[-1].std(), "norm").statistic < 0.005


@pytest.mark.parametrize("correction", ["quadrature", "recursive", "moments"])
def test_warm_corrections_match_their_oracle(float64, correction):
    A, x, y, noise_var = sparse_problem(2**17, kappa=10)
    run = watch(A, x, y, PRIOR, noise_var, vj.WarmCG(2, correction), 3, keep_states=True)
    state, problem = run.states[-1], Problem(Flat.of(A, y), y, noise_var, None)
    gammas = state.correction.gammas(problem, None)
    # The oracle regresses Aᵀμ on the true errors q.
    update = A.adjoint(state.cg.mu) / run.gain
    oracle = np.linalg.solve(run.psi, run.q @ update / x.size)
    scales = np.sqrt(np.diag(run.psi))
    assert_allclose(gammas * scales, oracle * scales, atol=0.03 * np.abs(oracle * scales).max())


@pytest.mark.parametrize("correction", ["recursive", "moments"])
def test_cold_corrections_match_their_oracle(float64, correction):
    A, x, y, noise_var = sparse_problem(2**17, kappa=10)
    problem = Problem(Flat.of(A, y), y, noise_var, None)
    method = vj.CG(4, correction)
    state = method.init(problem, jax.random.key(0), 1)
    _, message = method.step(problem, state, Feedback(0, 0 * x, None, None, None))
    # From x_BA = 0, x_AB = −Aᵀμ/γ, and the oracle γ is −xᵀAᵀμ/xᵀx.
    assert_allclose(x @ message.x_ab / (x @ x), 1, rtol=0.01)


def test_supplied_moments_give_the_estimated_ones_result(float64):
    problem = sparse_problem(kappa=10)
    eigenvalues = np.asarray(problem.A.singular_values) ** 2
    moments = [np.sum(eigenvalues**j) / problem.x.size for j in range(7)]
    estimated, supplied = (
        problem.solve(method=vj.CG(3, "moments", moments=given), max_iters=4).x
        for given in (None, moments)
    )
    assert estimated.dtype == np.float64
    assert nmse_db(supplied, np.asarray(estimated)) < -60


def test_adaptive_cg_obeys_both_rules():
    problem = sparse_problem(2**14, kappa=100)
    both, first = (
        problem.solve(method=vj.AdaptiveCG(min_gain=gain), max_iters=4, tol=0).history
        for gain in (0.015, np.inf)
    )
    assert first.cg_steps[0] == 1 < both.cg_steps[0]
    for history in (both, first):
        assert np.all(history.v_ab[1:] <= 0.9 * history.v_ab[:-1])


@pytest.mark.slow
def test_quadrature_warm_start_reaches_exact_vamp_where_cold_cg_stalls():
    problem = sparse_problem(2**16, kappa=1e3)
    exact, warm, cold = (
        nmse_db(problem.solve(method=method, tol=0).x, problem.x)
        for method in (vj.Exact(), vj.WarmCG(5), vj.CG(5))
    )
    assert abs(warm - exact) < 0.3
    assert cold > exact + 20


@pytest.mark.parametrize("method", [vj.WarmCG(5, "moments"), vj.CG(30, "moments")], ids=repr)
def test_a_breakdown_returns_the_last_sound_iterate(method):
    problem = sparse_problem(kappa=1e3)
    with pytest.warns(vj.SolveWarning):
        sol = problem.solve(method=method, max_iters=30, truth=problem.x)
    assert sol.status in (vj.Status.BREAKDOWN, vj.Status.DIVERGED)
    assert not sol.ok
    assert nmse_db(sol.x, problem.x) <= 0.5
    assert_allclose(10 ** (nmse_db(sol.x, problem.x) / 10), sol.history.nmse[-1], rtol=1e-3)


def test_an_iterate_ruined_by_lost_precision_is_not_returned(float64):
    problem = sparse_problem(seed=3)
    with pytest.warns(vj.SolveWarning):
        sol = problem.solve(method=vj.WarmCG(5, "moments"), max_iters=12, truth=problem.x)
    assert sol.num_iters > 2
    assert sol.history.nmse[-1] < 4 * sol.history.nmse.min()


@pytest.mark.parametrize("correction", ["recursive", "moments"])
def test_single_memory_starts_as_cold_cg(correction):
    problem = sparse_problem(kappa=10)
    warm, cold = (
        problem.solve(method=method, max_iters=3, tol=0, truth=problem.x).history.nmse
        for method in (vj.WarmCG(2, correction, "single"), vj.CG(2, correction))
    )
    assert_allclose(warm[0], cold[0], rtol=0.02)
    assert warm[2] < warm[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vj.CG(0), "steps must be"),
        (lambda: vj.CG(2.5), "steps must be"),
        (lambda: vj.CG(5, "quadrature"), "correction must be one of"),
        (lambda: vj.CG(5, moments=[1, 1]), "only used with"),
        (lambda: vj.WarmCG(5, memory="some"), "memory must be one of"),
        (lambda: vj.AdaptiveCG(reduction=1.5), "reduction must be"),
        (lambda: sparse_problem().solve(method=vj.CG(5, "moments", moments=[1, 1])), "supply more"),
    ],
)
def test_impossible_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
