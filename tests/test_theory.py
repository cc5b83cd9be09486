import jax.numpy as jnp
import numpy as np
import pytest
from common import PRIOR, sparse_problem
from numpy.testing import assert_allclose
from reproduce_parts.oracle import watch
from support.problems import black_box, decibels, prediction_gap

import vampjax as vj
from vampjax.linear.cg_step import System, cg_step, cold_start, warm_start
from vampjax.operators.flat import Flat
from vampjax.theory import closed_form


def warm_run(A, zs, v_w, v_ba, steps):
    """Warm-started CG on given residuals: a, b, and each iteration's μ and last used p."""
    cg, sizes, vectors = cold_start(0 * zs[0]), [], []
    for z, variance in zip(zs, v_ba, strict=True):
        W = System(Flat.of(A, z), v_w, variance)
        cg = warm_start(W, z, cg)
        for _ in range(steps):
            direction = cg.direction
            cg, size = cg_step(W, cg)
            sizes.append(size[:2])
        vectors.append((cg.mu, direction))
    a, b = np.array(sizes).T.reshape(2, len(zs), steps)
    return a, b, vectors


def spectrum(A):
    nodes = np.asarray(A.singular_values) ** 2
    return closed_form.Nodes(nodes, np.full_like(nodes, 1 / A.signs.size))


def correlated_errors(size, count):
    white = np.random.default_rng(0).standard_normal((count, size))
    return np.cumsum(white[::-1], axis=0)[::-1] / count


@pytest.mark.parametrize("steps", [1, 3])
def test_coefficients_rebuild_the_actual_vectors(float64, steps):
    A, v_ba = vj.fijl(0, 200, 0.3, 3), np.array([1.0, 0.6, 0.3])
    zs = np.random.default_rng(0).standard_normal((3, 60))
    a, b, vectors = warm_run(A, jnp.asarray(zs), 0.1, v_ba, steps)
    for t, polynomials in enumerate(closed_form.coefficients(a, b, 0.1, v_ba)):
        for rows, vector in zip(polynomials, vectors[t], strict=True):
            values = np.polynomial.polynomial.polyval(spectrum(A).nodes, rows.T)
            assert_allclose(np.sum(values * zs[: t + 1], axis=0), vector, atol=1e-8)
        # The degree is one whole iteration higher than the paper says.
        degrees = [np.flatnonzero(row).max() for row in polynomials[0]]
        assert degrees == [(t - tau + 1) * steps - 1 for tau in range(t + 1)]


def test_limits_match_a_large_run(float64):
    A, q = vj.fijl(0, 2**17, 0.3, 10), correlated_errors(2**17, 3)
    psi, w = q @ q.T / 2**17, 0.1 * np.random.default_rng(1).standard_normal(A.output_shape)
    a, b, vectors = warm_run(A, [w - A(error) for error in q], 0.01, np.diag(psi), 2)
    limits = closed_form.limits(spectrum(A), psi, 0.01, 2)
    assert_allclose(limits.a, a, rtol=0.03)
    assert_allclose(limits.b, b, rtol=0.06)

    moments = closed_form.Moments(closed_form.moments_of(*spectrum(A), 20))
    assert_allclose(moments.moments[:2], [0.3, 1], rtol=1e-4)
    r = list(closed_form.coefficients(a, b, 0.01, np.diag(psi)))[-1][0]
    gammas = closed_form.corrections(moments, r)
    h = (gammas @ q - A.adjoint(vectors[-1][0])) / gammas.sum()
    assert np.abs(np.corrcoef(h, q)[0, 1:]).max() < 0.01
    assert_allclose([closed_form.v_ab(moments, r, psi, 0.01), limits.v_ab[-1]], h.var(), rtol=0.03)


def test_quadrature_in_float64_equals_moments_in_mpmath(float64):
    nodes, q = spectrum(vj.fijl(0, 1000, 0.1, 1e3)), correlated_errors(1000, 5)
    psi = q @ q.T / 1000
    expected = closed_form.limits(nodes, psi, 1e-3, 5)
    with closed_form.precision(64) as exact:
        moments = closed_form.moments_of(exact(nodes.nodes), exact(nodes.weights), 60)
        found = closed_form.limits(closed_form.Moments(moments), exact(psi), exact(1e-3), 5)
    for ours, theirs in zip(expected, found, strict=True):
        assert_allclose(ours, theirs.astype(float), rtol=1e-7)
    rounded = closed_form.limits(closed_form.Moments(moments.astype(float)), psi, 1e-3, 5)
    assert not np.allclose(rounded.v_ab, expected.v_ab, rtol=0.01)


def test_closed_form_predicts_the_error_of_a_solve(float64):
    A, x, y, noise_var = sparse_problem(2**16, kappa=100)
    run = watch(A, x, y, PRIOR, noise_var, vj.WarmCG(5), 6)
    predicted = closed_form.limits(spectrum(A), run.psi, run.v_w, 5).v_ab
    assert_allclose(predicted, run.true_v_ab, rtol=0.05)


def test_state_evolution_of_a_gaussian_prior_is_the_lmmse_error():
    A = vj.fijl(0, 2**14, 0.5, 10)
    x = np.random.default_rng(0).standard_normal(2**14).astype(np.float32)
    x /= x.std()
    lmmse = 0.5 + np.sum(0.1 / (0.1 + np.asarray(A.singular_values) ** 2)) / x.size
    se = vj.state_evolution(A, x, vj.bernoulli_gaussian(1.0, 1.0), 0.1, num_iters=3)
    assert_allclose(se.nmse, lmmse, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "iterations"),
    [(vj.Exact(), 15), (vj.CG(5), 15), (vj.AdaptiveCG(), 10), (vj.WarmCG(5), 50)],
    ids=repr,
)
def test_state_evolution_follows_the_mean_of_solves(float64, method, iterations):
    x, runs = sparse_problem(2**18).x, []
    for seed in range(3):
        A = vj.fijl(seed, x.shape, 0.3, 100)
        y, noise_var = vj.measure(seed, A, x, 40)
        runs.append(vj.solve(A, y, PRIOR, noise_var, method, iterations, 0, truth=x).history.nmse)
    A = A if method == vj.Exact() else black_box(A)
    se = vj.state_evolution(A, x, PRIOR, noise_var, method, iterations)
    assert prediction_gap(decibels(se.nmse), decibels(np.mean(runs, axis=0))).max() < 0.5


@pytest.mark.slow
def test_state_evolution_of_long_cg_runs_does_not_beat_exact_vamp():
    A, x, _, noise_var = sparse_problem(2**16)
    exact, adaptive = (
        decibels(vj.state_evolution(A, x, PRIOR, noise_var, method, 25).nmse[-8:])
        for method in (vj.Exact(), vj.AdaptiveCG())
    )
    assert_allclose(adaptive, exact, atol=0.5)


def test_state_evolution_refuses_what_it_cannot_predict():
    A, x, _, noise_var = sparse_problem()
    with pytest.raises(ValueError, match="no state evolution"):
        vj.state_evolution(A, x, PRIOR, noise_var, vj.WarmCG(5, "recursive", "single"))
    with pytest.raises(ValueError, match="not all zero"):
        vj.state_evolution(A, 0 * x, PRIOR, noise_var)
