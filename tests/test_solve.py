"""The driver: transformations, statuses and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PRIOR, nmse_db, sparse_problem
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import vampjax as vj
from vampjax import Status


def test_solution_reports_its_run():
    problem, calls = sparse_problem(), []
    sol = problem.solve(truth=problem.x, progress=lambda *values: calls.append(values))
    assert sol.status == Status.CONVERGED
    assert nmse_db(sol.x, problem.x) < -38
    assert_allclose(sol.history.nmse[-1], 10 ** (nmse_db(sol.x, problem.x) / 10), rtol=1e-3)
    assert np.count_nonzero(sol.history.cg_steps) == sol.num_iters == len(calls) < 30
    assert calls[-1] == (sol.num_iters, pytest.approx(float(sol.mse)))
    assert "CONVERGED" in repr(sol)

    misled = problem.solve(truth=problem.x[::-1], progress=lambda *_: None)
    assert_array_equal(misled.x, sol.x)


def test_tol_zero_runs_every_iteration():
    sol = sparse_problem().solve(tol=0)
    assert (sol.status, sol.num_iters, sol.ok, sol.history.nmse) == (1, 100, True, None)


@pytest.mark.parametrize(
    ("method", "size"),
    [
        *(pytest.param(None, size, marks=pytest.mark.slow) for size in (2**12, 2**14)),
        (vj.AdaptiveCG(), 2**12),
        (vj.WarmCG(3), 2**12),
    ],
)
@pytest.mark.slow
def test_vmap_over_draws_equals_a_loop(float64, method, size):
    x = sparse_problem(size).x

    def realization(key):
        A = vj.fijl(key, size, 0.3, 3)
        y, noise_var = vj.measure(key, A, x, 30)
        return vj.solve(A, y, PRIOR, noise_var, method, max_iters=5, key=key)

    keys = jax.random.split(jax.random.key(0), 3)
    batch, single = jax.jit(jax.vmap(realization))(keys), jax.jit(realization)
    for index, key in enumerate(keys):
        assert_allclose(batch.x[index], single(key).x, atol=1e-6)
        assert_array_equal(batch.history.cg_steps[index], single(key).history.cg_steps)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2**12, 2**14])
def test_bad_members_of_a_batch_are_named_and_leave_the_rest_alone(size):
    A, x, y, noise_var = sparse_problem(size)

    def member(y, noise_var, offset, adjoint_gain, gain, poison):
        operator = vj.as_operator(
            lambda x: gain * A(x) + offset, size, lambda y: adjoint_gain * A.adjoint(y)
        )
        return vj.solve(operator, y, lambda r, v: PRIOR(r, v) + poison, noise_var)

    good = {"y": y, "noise_var": noise_var, "offset": 0, "adjoint_gain": 1, "gain": 1, "poison": 0}
    faults = [
        ({}, Status.CONVERGED),
        ({"y": 0 * y}, Status.CONVERGED),
        ({"y": y.at[3].set(jnp.nan)}, Status.NONFINITE_MEASUREMENTS),
        ({"y": y.at[3].set(jnp.inf)}, Status.NONFINITE_MEASUREMENTS),
        ({"noise_var": -1.0}, Status.INVALID_NOISE_VAR),
        ({"offset": 0.5}, Status.NONLINEAR_OPERATOR),
        ({"adjoint_gain": 1.05}, Status.WRONG_ADJOINT),
        ({"gain": jnp.nan}, Status.INVALID_OPERATOR),
        ({"poison": jnp.nan}, Status.NONFINITE_DENOISER),
    ]

    def stacked(changes):
        return [jnp.array([change.get(k, v) for change in changes], "f4") for k, v in good.items()]

    run = jax.jit(jax.vmap(member))
    mixed, clean = run(*stacked([change for change, _ in faults])), run(*stacked([{}] * 9))
    assert mixed.status.tolist() == [status for _, status in faults]
    assert mixed.ok.tolist() == [True] * 2 + [False] * 7
    assert np.isfinite(mixed.x).all()
    assert not mixed.x[1].any()
    assert_array_equal(mixed.x[0], clean.x[0])
    assert nmse_db(mixed.x[0], x) < -38
    assert "WRONG_ADJOINT" in repr(mixed)


def _affine(gain, offset, noisy, variance):
    return gain * noisy + offset * jnp.sqrt(variance)


@pytest.mark.parametrize("gain", [-0.2, 0.0, 1.0, 1.3])
@pytest.mark.slow
def test_a_divergence_outside_the_unit_interval_gives_a_finite_answer(gain):
    A, x, y, noise_var = sparse_problem()
    sol = jax.jit(vj.solve)(A, y, Partial(_affine, gain, 0.0), noise_var)
    assert np.isfinite(sol.x).all()
    assert not sol.ok or nmse_db(sol.x, x) < 1


def test_garbage_is_not_ok_and_warns():
    A, _, y, noise_var = sparse_problem()
    with pytest.warns(vj.SolveWarning, match="diverged"):
        sol = vj.solve(A, y, Partial(_affine, 0.5, 100.0), noise_var)
    assert not sol.ok


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.eye(3)}, "wrap it with as_operator"),
        ({"y": np.ones(5)}, r"y has shape \(5,\) but A.output_shape"),
        ({"y": np.full(1229, np.nan)}, "y holds NaN"),
        ({"noise_var": -1}, "noise_var must be"),
        ({"noise_var": np.ones(3)}, "noise_var must be one"),
        ({"denoiser": vj.dncnn}, "must be built first"),
        ({"denoiser": "bm3d"}, "denoiser must be a function"),
        ({"denoiser": lambda r, v: r[:5]}, "denoiser must return one array of shape"),
        ({"denoiser": lambda r, v: np.clip(np.asarray(r), 0, 1)}, "host_denoiser"),
        ({"denoiser": vj.host_denoiser(lambda r, v: r[:5])}, "must return one array of shape"),
        ({"method": vj.Exact}, "method must be"),
        ({"A": vj.as_operator(lambda x: x[:1229], 4096), "method": vj.Exact()}, "leave method out"),
        ({"max_iters": 0}, "max_iters must be"),
        ({"x0": np.ones(3)}, "x0 has shape"),
        ({"x0": np.full(4096, np.nan)}, "x0 holds NaN"),
        ({"x0": np.full(4096, 1j)}, "x0 is complex"),
        ({"tol": -1}, "tol must be"),
        ({"truth": np.ones(3)}, "truth has shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    A, _, y, noise_var = sparse_problem()
    with pytest.raises(ValueError, match=message):
        vj.solve(**{"A": A, "y": y, "denoiser": PRIOR, "noise_var": noise_var, **change})
