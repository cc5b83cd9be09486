"""Derivatives of a solve, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import camera
from gradients import CASES, squared_error
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import vampjax as vj
from vampjax.denoisers.fitted import refitting
from vampjax.gradients.gmres import gmres

ROWS, COLUMNS, NOISE = 400, 1000, 0.03
TIGHT = {"tol": 1e-7, "max_iters": 200}
PRIOR = vj.bernoulli_gaussian(0.08, 1.0)


def draw(seed=0, dtype=np.float32, rows=ROWS):
    """A matrix, a sparse signal and noise."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        values = rng.standard_normal(shape)
        if dtype == np.complex64:
            values = (values + 1j * rng.standard_normal(shape)) / 2**0.5
        return values.astype(dtype)

    x = normal(COLUMNS) * (rng.random(COLUMNS) < 0.08)
    return normal(rows, COLUMNS) / rows**0.5, x, NOISE * normal(rows)


MATRIX, X, W = draw()
A, Y = vj.as_operator(MATRIX), MATRIX @ X + W


def error(sol, x=X):
    return jnp.sum(jnp.abs(sol.x - x) ** 2)


def assert_agrees(loss, count, step, rtol):
    """With the median of three slopes, which passes over a jump in the solve's choices."""
    steps = step * np.arange(-1.5, 2, dtype="f4")[:, None]
    values = [[loss(t) for t in steps * direction] for direction in np.eye(count, dtype="f4")]
    slopes = np.median(np.diff(values), axis=1) / step
    assert_allclose(jax.grad(loss)(np.zeros(count, "f4")), slopes, rtol)


def test_gmres_solves_an_indefinite_system_and_owns_up_to_a_singular_one():
    rng = np.random.default_rng(0)
    matrix = np.diag(np.r_[-1, np.geomspace(0.005, 1, 99)]) + 1e-3 * rng.random((100, 100))
    target = 1e-25 * rng.standard_normal(100)
    solve = jax.jit(lambda matrix: gmres(lambda v: matrix @ v, jnp.asarray(target)))
    exact = np.linalg.solve(matrix, target)
    assert_allclose(solve(matrix), exact, atol=2e-3 * np.abs(exact).max())
    matrix[3] = 0
    assert np.isnan(solve(matrix)).all()


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (0 * Y, {}, "y is zero"),
        (np.nan * Y, {}, "y holds NaN"),
        (0 * Y, {"method": vj.CG(1), "noise_var": 1e-3}, "leave method out"),
    ],
)
def test_a_solve_without_a_fixed_point_raises(y, settings, message):
    with pytest.raises(ValueError, match=message):
        jax.grad(lambda y: error(vj.solve(A, y, PRIOR, **settings)))(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "rows", "is_noise_given"), [(np.float32, ROWS, True), (np.complex64, 1200, False)]
)
def test_vamp_by_y_the_matrix_and_the_prior(compiled, dtype, rows, is_noise_given):
    matrix, x, w = draw(0, dtype, rows)
    ramp, other = np.linspace(-1, 1, rows, dtype="f4")[:, None], NOISE * draw(1, dtype, rows)[0]

    def loss(t):
        design = matrix * (1 + t[0] * ramp)
        y, prior = design @ x + (1 + t[1]) * w, vj.bernoulli_gaussian(0.08 + 0.08 * t[2], 1.0)
        A = vj.as_operator(design + t[3] * other)
        return error(vj.solve(A, y, prior, NOISE**2 if is_noise_given else None, **TIGHT), x)

    assert_agrees(loss, 4, 0.005, rtol=0.05)
    assert "start_admm" not in compiled


@pytest.mark.slow
def test_a_threshold_moves_the_divergence_and_the_variances_with_it():
    def loss(t):
        denoiser = vj.soft_threshold(1.5 + 1.5 * t[0])
        return error(vj.solve(A, Y + t[1] * W, denoiser, NOISE**2, **TIGHT))

    assert_agrees(loss, 2, 0.1, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 22])
def test_sures_threshold_follows_the_trend_of_the_error(seed):
    loss, steps = squared_error(CASES["sure"], seed), np.linspace(-0.1, 0.1, 21)
    # The line through a rough error is itself only good to about a tenth.
    for direction, allowed in zip(np.eye(2, 3, dtype="f4"), (0.05, 0.2), strict=True):
        slope = np.polyfit(steps, [loss(float(step) * direction) for step in steps], 1)[0]
        assert abs(jax.jvp(loss, (0 * direction,), (direction,))[1] / slope - 1) < allowed


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_a_solve_sees_a_threshold_with_its_corner_rounded(dtype, threshold):
    values = np.array([0, 0.5, 1, 2, -2], dtype)

    def denoise(values):
        return vj.soft_threshold(threshold)(values, 1.0)

    with refitting(True):
        estimate, slopes = jax.jvp(denoise, (values,), (np.ones_like(values),))
    assert_allclose(estimate, denoise(values), rtol=0)
    assert np.isfinite(slopes).all()
    assert_allclose(slopes[1:], [0, 0.5, 1, 1] if threshold else 1, atol=1e-3)


def blur(width, shape=(32, 32)):
    kernel = jnp.exp(-((jnp.arange(-4.0, 5) / width) ** 2) / 2)
    return vj.convolution(jnp.outer(kernel, kernel) / kernel.sum() ** 2, shape)


def smooth(noisy, variance, strength):
    """A Wiener filter, for an image whose spectrum falls as 1/f²."""
    squares = np.fft.fftfreq(32) ** 2
    gain = 1 / (1 + strength * variance * (squares[:, None] + squares))
    return jnp.fft.ifft2(gain * jnp.fft.fft2(noisy)).real


@pytest.mark.slow
def test_admm_through_closures_under_jit_and_vmap_beside_a_failed_member():
    x = camera(32).astype("f4")
    w = 0.02 * np.random.default_rng(0).standard_normal(x.shape).astype("f4")

    @jax.jit
    def loss(t):
        inner = blur(1.1 + t[0])
        A, y = vj.as_operator(lambda x: inner(x), x.shape), blur(1.0)(x) + (1 + t[1]) * w
        sol = vj.solve(A, y, lambda r, v: smooth(r, v, 1e3 + 1e3 * t[2]), 0.02**2, **TIGHT)
        return error(sol, x)

    steps = 0.003 * np.arange(-1.5, 2)[:, None] * np.eye(3)[:, None]
    points = np.float32([[0, 0, 0], [0, np.nan, 0], *steps.reshape(-1, 3)])
    values, gradients = jax.vmap(jax.value_and_grad(loss))(points)
    slopes = np.median(np.diff(values[2:].reshape(3, -1)), axis=1) / 0.003
    assert_allclose(gradients[0], slopes, rtol=0.1)
    assert np.isnan(gradients[1]).all()


@pytest.mark.slow
def test_forward_mode_agrees_and_other_fields_are_refused():
    def solve(y):
        # Stopping at different iterations would spoil so fine a difference.
        return vj.solve(A, y, PRIOR, NOISE**2, tol=0, max_iters=200)

    sol, tangent = jax.jvp(solve, (Y,), (W,))
    difference = (solve(Y + 0.002 * W).x - solve(Y - 0.002 * W).x) / 0.004
    assert np.linalg.norm(tangent.x - difference) < 0.05 * np.linalg.norm(difference)
    assert_allclose(sol.x, solve(Y).x, rtol=0, atol=0)
    assert np.isnan(tangent.mse)
    with pytest.raises(ValueError, match=r"depends on sol\.mse"):
        jax.grad(lambda y: solve(y).mse)(Y)
    with pytest.raises(ValueError, match="no second derivatives"):
        jax.hessian(lambda t: error(solve(t * Y)))(1.0)


@pytest.mark.slow
def test_a_solve_that_is_cut_short_raises():
    with pytest.raises(ValueError, match="raise max_iters"):
        jax.grad(lambda y: error(vj.solve(A, y, PRIOR, max_iters=2)))(Y)


def looping(noisy, variance):
    return jax.lax.while_loop(lambda x: jnp.max(x) > 1, lambda x: x / 2, noisy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "denoiser", "part"),
    [
        (A, vj.host_denoiser(lambda noisy, _: noisy / 2), "denoiser"),
        (A, looping, "denoiser"),
        (vj.as_operator(aslinearoperator(MATRIX)), PRIOR, "operator"),
    ],
)
def test_parts_without_a_derivative_are_named(operator, denoiser, part):
    with pytest.raises(ValueError, match=f"cannot differentiate its {part}"):
        jax.eval_shape(jax.grad(lambda y: error(vj.solve(operator, y, denoiser))), Y)


@pytest.mark.slow
def test_the_backward_pass_keeps_nothing_per_iteration():
    def kept(max_iters):
        batch = jax.vmap(lambda y: vj.solve(A, y, PRIOR, max_iters=max_iters).x)
        pull_back = jax.eval_shape(lambda ys: jax.vjp(batch, ys)[1], np.stack([Y, Y]))
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert kept(100) == kept(10_000)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("denoiser", [vj.sparse(), vj.soft_threshold()])
def test_what_a_denoiser_fits_moves_with_its_input(denoiser, mode):
    noisy = X + 0.1 * np.random.default_rng(1).standard_normal(COLUMNS).astype("f4")

    def size(t):
        return jnp.sum(denoiser(t * noisy, t**2 * 0.01) ** 2)

    # Both are free of units, so this is t² times a constant.
    with refitting(True):
        assert_allclose(mode(size)(1.0), 2 * size(1.0), rtol=1e-3)


@pytest.mark.slow
def test_unequal_variances_an_offset_and_unequal_columns_are_differentiated():
    sizes = np.geomspace(0.3, 3, COLUMNS, dtype="f4")
    deviations = np.linspace(0.5, 2, ROWS, dtype="f4")

    def loss(t):
        design = MATRIX * (1 + t[1] * deviations[:, None])
        y, variances = design @ X + (1 + t[0]) * W * deviations + 5, (NOISE * deviations) ** 2
        A = vj.as_operator(design * sizes)
        sol = vj.solve(A, y, vj.sparse(), variances, fit_offset=True, **TIGHT)
        return jnp.sum((sol.x * sizes - X) ** 2)

    assert_agrees(loss, 2, 0.003, rtol=0.1)


@pytest.mark.slow
def test_a_noise_model_is_refused():
    with pytest.raises(ValueError, match="no derivative with noise="):
        jax.eval_shape(
            jax.grad(lambda y: error(vj.solve(A, y, PRIOR, 1e-3, noise=vj.clipped(0)))), Y
        )
