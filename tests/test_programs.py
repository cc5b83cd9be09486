"""What an eager call compiles, and that compiling it apart changes nothing."""

import gc
import pkgutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PRIOR, sparse_problem
from numpy.testing import assert_allclose, assert_array_equal

import vampjax as vj
from vampjax.programs import Program


def test_a_new_draw_does_not_recompile_and_an_unused_stage_never_compiles(compiled):
    sparse_problem(size=3000).solve()
    assert "start_vamp" in compiled
    assert not {"screen_suspects", "start_admm"} & set(compiled)
    A, _, y, noise_var = sparse_problem(size=3000, seed=1, kappa=10)
    prior = vj.bernoulli_gaussian(0.06, 1.1)
    compiled.clear()
    vj.solve(A, y, prior, noise_var, key=0)
    assert compiled == []


@pytest.mark.parametrize(
    "settings",
    [{}, pytest.param({"fit_offset": True}, marks=pytest.mark.slow)],
)
def test_max_iters_tol_and_progress_compile_nothing(compiled, settings):
    problem = sparse_problem()
    problem.solve(**settings)
    compiled.clear()
    sol = problem.solve(max_iters=7, tol=0, progress=True, **settings)
    assert compiled == []
    assert sol.num_iters == len(sol.history.mse) == 7


def test_a_solve_leaves_no_global_state():
    def state():
        return dict(jax.config.values), gc.isenabled(), signal.getsignal(signal.SIGINT)

    before = state()
    sparse_problem().solve()
    assert state() == before


def test_a_program_hands_back_an_argument_without_a_copy():
    matrix, x = jnp.ones((3, 3)), jnp.arange(3.0)
    kept, product = Program(lambda matrix, x: (matrix, matrix @ x))(matrix, x)
    assert kept is matrix
    assert_array_equal(product, [3, 3, 3])


def test_a_prepared_chain_is_compiled_once(compiled):
    def double(x):
        return 2 * x

    def total(x):
        return x.sum()

    first, second, x = Program(double), Program(total), np.arange(4, dtype="f4")
    second.prepare(first.prepare(x))
    assert second(first(x)) == 12
    assert (compiled.count("double"), compiled.count("total")) == (1, 1)


def test_a_program_works_under_transformations_and_without_jit():
    cube, x = Program(lambda x: x**3), jnp.arange(3.0)
    assert_array_equal(jax.vmap(jax.grad(cube))(x), 3 * x**2)
    with jax.disable_jit():
        assert_array_equal(Program(lambda x: float(x[2]) * x)(x), 2 * x)


@pytest.mark.slow
def test_measurements_on_a_chosen_device_give_the_same_result():
    A, _, y, noise_var = problem = sparse_problem()
    placed = vj.solve(A, jax.device_put(y, jax.devices()[0]), PRIOR, noise_var)
    assert placed.x.committed
    assert_allclose(placed.x, problem.solve().x, atol=1e-6)


@pytest.mark.slow
def test_each_top_module_can_be_the_first_import():
    names = [found.name for found in pkgutil.iter_modules(vj.__path__, "vampjax.")]
    script = f"""
import importlib, sys
for name in {[name for name in names if not name.endswith("__main__")]}:
    for loaded in [key for key in sys.modules if key.startswith("vampjax")]:
        del sys.modules[loaded]
    importlib.import_module(name)
    assert callable(sys.modules["vampjax"].solve), name
"""
    subprocess.run([sys.executable, "-c", script], check=True)
