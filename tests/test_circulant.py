"""The second stage's linear step by FFT: when it applies, and against a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blurs import KERNELS
from common import camera
from jax.tree_util import Partial
from support.problems import psnr
from support.ridge import best_ridge_psnr

import vampjax as vj
from vampjax.default import circulant
from vampjax.default.normal import solve_normal
from vampjax.problem.setup import Inputs

KEY, SHAPE = jax.random.key(0), (15, 18)
KERNEL = np.float32(np.random.default_rng(0).random((5, 4)))
PHASES = np.complex64(np.exp(1j * np.random.default_rng(0).random(SHAPE)) * np.arange(1, 19))


def diffracted(response, x):
    return jnp.fft.ifft2(response * jnp.fft.fft2(x))


CIRCULAR = {
    "grey": vj.convolution(KERNEL, SHAPE),
    "colour": vj.convolution(KERNEL, (*SHAPE, 3)),
    "a line": vj.convolution(KERNEL[:, 0], 101),
    "complex": vj.as_operator(Partial(diffracted, PHASES), SHAPE, dtype=jnp.complex64),
}


def inputs_of(A):
    x = np.random.default_rng(1).standard_normal(A.input_shape)
    y = A(x.astype("c8" if A.complex_input else "f4"))
    return Inputs.of(A, y, None, None, 1, KEY)


@pytest.mark.parametrize("dead", [0, 0.2])
@pytest.mark.parametrize("kind", CIRCULAR)
def test_it_comes_as_near_as_plain_cg_in_fewer_steps(kind, dead):
    inputs, rng = inputs_of(CIRCULAR[kind]), np.random.default_rng(2)
    size, penalty = inputs.A.rows, jnp.float32(0.01)
    inputs = inputs.replace(live_rows=jnp.arange(size) >= dead * size)
    found, problem = circulant._probe(inputs, KEY), inputs.setup(inputs.live_rows).problem
    assert found.is_apt
    weights, target = np.float32(rng.random(size) < 0.95), np.float32(rng.standard_normal(size))
    seen = np.float64(jax.vmap(problem.A)(np.eye(size, dtype="f4"))) * weights
    W = seen @ seen.T + 0.01 * np.eye(size)
    exact = np.linalg.solve(W, seen @ problem.y + 0.01 * target)

    arguments = problem, weights, penalty, target, 0 * target, 50
    x, steps, _ = solve_normal(*arguments, found)
    assert (x - exact) @ W @ (x - exact) < 0.02 * exact @ W @ exact
    assert steps < solve_normal(*arguments)[1]


@pytest.mark.parametrize("boundary", ["zero", "reflect"])
def test_other_borders_are_not_circular(boundary):
    A = vj.convolution(KERNEL, SHAPE, boundary=boundary)
    assert not circulant._probe(inputs_of(A), KEY).is_apt


@pytest.mark.slow
def test_a_deblurring_takes_few_steps_and_is_the_same_without_the_fft(monkeypatch):
    x, kernel = camera(), KERNELS[1](1.5)
    A = vj.convolution(kernel / kernel.sum(), x.shape)
    y = vj.measure(0, A, x, 45)[0]
    quick = vj.solve(A, y, vj.dncnn())
    traced = jax.jit(lambda y: vj.solve(A, y, vj.dncnn()))(y)
    monkeypatch.setattr(circulant, "found_in", lambda *_: None)
    plain = vj.solve(A, y, vj.dncnn())
    for sol in quick, traced:
        assert sol.history.cg_steps.sum() < plain.history.cg_steps.sum() / 2.5
        assert psnr(sol.x, x) > psnr(plain.x, x) - 0.15


@pytest.mark.slow
@pytest.mark.parametrize(("stride", "lead_db"), [(1, 0), (2, 5)])
def test_the_huge_gain_of_a_coded_aperture_does_not_end_cg_early(stride, lead_db):
    x, rng = camera(128), np.random.default_rng(1)
    A = vj.convolution(np.float32(rng.random(x.shape) < 0.5), x.shape, stride)
    sigma = float(np.std(A(x))) / 30
    y = np.float32(A(x) + sigma * rng.standard_normal(A.output_shape))
    sol = vj.solve(A, y, vj.dncnn(), sigma**2)
    assert psnr(sol.x, x) > best_ridge_psnr(A, y, x, -3.5, 300) + lead_db
