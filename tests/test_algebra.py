"""Operators combine as their matrices do, and work inside JAX's and SciPy's own routines."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from flax import struct
from numpy.testing import assert_allclose

import vampjax as vj

FIELDS = ("real", "complex", "real to complex", "complex to real")


def draw(shape, is_complex=False, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def operator_and_function(field, seed):
    """An operator from (2, 3) to (4,), and the same map in NumPy."""
    matrix = draw((4, 6), field != "real", seed)
    if field == "complex to real":
        A = vj.as_operator(lambda x: (matrix @ x.ravel()).real, (2, 3), dtype=complex)
        return A, lambda x: (matrix @ x.ravel()).real
    A = vj.as_operator(matrix, (2, 3), dtype=float if field == "real to complex" else None)
    return A, lambda x: matrix @ x.ravel()


def assert_acts_as(A, function):
    x, y = draw(A.input_shape, A.complex_input, 7), draw(A.output_shape, A.complex_output, 8)
    forward, backward = jax.jit(lambda A: (A(x), A.adjoint(y)))(A)
    assert_allclose(forward, function(x), atol=1e-4)
    assert_allclose(np.vdot(y, forward).real, np.vdot(backward, x).real, atol=1e-4)


@pytest.mark.parametrize(
    "fields",
    [
        pair if pair == ("real", "complex") else pytest.param(pair, marks=pytest.mark.slow)
        for pair in itertools.combinations_with_replacement(FIELDS, 2)
    ],
    ids=" and ".join,
)
def test_sums_and_stacks_are_those_of_their_parts(fields):
    (A, a), (B, b) = map(operator_and_function, fields, (0, 1))
    if "real to complex" in fields and (A.complex_input or B.complex_input):
        with pytest.raises(ValueError, match="same dtype"):
            vj.stack([A, B])
        return
    assert_acts_as(sum([A, np.float32(2) * B, -A / 4]) - B, lambda x: 0.75 * a(x) + b(x))
    assert_acts_as(vj.stack([A, B.H @ B]), lambda x: np.r_[a(x), B.adjoint(b(x)).ravel()])


@pytest.mark.parametrize(
    "field", [f if f == "complex" else pytest.param(f, marks=pytest.mark.slow) for f in FIELDS]
)
def test_transposes_and_complex_multiples(field):
    A, a = operator_and_function(field, 0)
    assert (A.shape, A.T.shape) == ((4, 6), (6, 4))
    assert A.H.H is A.T.T is A
    assert_acts_as(A * (1 + 2j), lambda x: (1 + 2j) * a(x))
    assert_acts_as(A.H, A.adjoint)
    like = draw((2, 3), A.complex_input)
    assert_acts_as(A.T, lambda y: jax.linear_transpose(A, like)(y)[0])


@pytest.mark.slow
def test_combinations_keep_what_is_known_of_their_parts():
    A = vj.as_operator(np.diag([1.0, 2.0]))
    assert_allclose((-3 * A).spectrum().eigenvalues, [36, 9], rtol=1e-5)
    left, right = (vj.fourier(np.ones(3), coils=[coil]) for coil in ([1, 0, 0], [0, 1, 0]))
    assert vj.stack([2 * left, right]).support().tolist() == [True, True, False]
    assert (left + vj.fourier(np.ones(3), coils=[[1, 1, 1]])).support().all()
    assert vj.stack([left, vj.fourier(np.ones(3))]).support() is None


def test_a_subclass_may_have_fields_named_like_the_properties():
    class Own(vj.Operator):
        H: jax.Array
        shape: tuple = struct.field(pytree_node=False)
        gain: float

        def _forward(self, x):
            return self.gain * self.H @ x

    A = Own((2,), (2,), False, False, jnp.eye(2), "its own", 3.0)
    assert A(np.ones(2)).tolist() == [3, 3]
    assert (A.shape, A.H.shape, A.T.shape) == ("its own", (2, 2), (2, 2))


SHAPE, MASK, COILS = (6, 5), draw((6, 5)) > 0, draw((2, 6, 5), True)
FREQUENCIES = np.random.default_rng(0).uniform(-0.5, 0.5, (7, 2, 2))
READY_MADE = {
    "fijl": lambda: vj.fijl(0, SHAPE, 0.5, 3),
    "hadamard": lambda: vj.hadamard(0, SHAPE, 0.5, binary=True),
    "real fourier": lambda: vj.fourier(MASK, key=0),
    "complex fourier": lambda: vj.fourier(MASK, coils=COILS, dtype=complex),
    "real nufft": lambda: vj.nufft(FREQUENCIES, SHAPE),
    "complex nufft": lambda: vj.nufft(FREQUENCIES, SHAPE, coils=COILS, dtype=complex),
    "convolution": lambda: vj.convolution(draw((3, 2)), SHAPE, 2, boundary="reflect"),
    "blocks": lambda: vj.blocks(draw((3, 4), True), SHAPE, 2),
    "radon": lambda: vj.radon(SHAPE, [0.3, 1, 2], fan=(20, 30)),
    "sparse": lambda: vj.as_operator(scipy.sparse.csr_array(draw((9, 30), True)), SHAPE),
    "stack": lambda: vj.stack([vj.radon(SHAPE, [1.0]), 1j * vj.convolution(np.ones(2), SHAPE)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", READY_MADE)
def test_jax_can_transpose_differentiate_and_invert_it(name):
    A = READY_MADE[name]()
    x, y = draw(SHAPE, A.complex_input, 1), draw(A.output_shape, A.complex_output, 2)

    @jax.jit
    def pairs(A, x, y):
        def normal(v):
            return A.adjoint(A(v)) + v

        solution, _ = jax.scipy.sparse.linalg.cg(normal, x, tol=1e-6)
        return [
            (jax.linear_transpose(A, x)(y.conj())[0].conj(), A.adjoint(y)),
            (jax.linear_transpose(A.adjoint, y)(x.conj())[0].conj(), A(x)),
            (jax.grad(lambda x: jnp.vdot(y, A(x)).real)(x).conj(), A.adjoint(y)),
            (jax.grad(lambda y: jnp.vdot(x, A.adjoint(y)).real)(y).conj(), A(x)),
            (normal(solution), x),
        ]

    for found, expected in pairs(A, x, y):
        assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("field", FIELDS[:3])
def test_scipy_can_solve_with_it(field):
    A, _ = operator_and_function(field, 0)
    matrix, y = np.asarray(A.matrix), draw((4,), A.complex_output, 1)
    found = scipy.sparse.linalg.lsqr(A.to_scipy(), y, atol=1e-7, btol=1e-7)[0]
    assert_allclose(A.to_scipy() @ np.eye(6), matrix, atol=1e-6)
    if field == "real to complex":
        matrix, y = np.r_[matrix.real, matrix.imag], np.r_[y.real, y.imag]
    assert_allclose(found, np.linalg.lstsq(matrix, y)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: A @ np.ones((6, 6)), "as_operator"),
        (lambda A: A @ scipy.sparse.eye_array(6), "as_operator"),
        (lambda A: A @ A.T.to_scipy(), "as_operator"),
        (lambda A: np.ones((4, 4)) @ A, "as_operator"),
        (lambda A: jnp.ones((4, 4)) @ A, "as_operator"),
        (lambda A: A + np.ones((4, 6)), "as_operator"),
        (lambda A: np.ones(4) - A, "take an offset off y"),
        (lambda A: vj.stack([A, np.ones((4, 6))]), "as_operator"),
        (lambda A: vj.solve(np.ones((4, 6)), np.ones(4), vj.soft_threshold()), "as_operator"),
        (lambda A: vj.stack(A), "list of one or more"),
        (lambda A: vj.stack([A, A.T]), "take different shapes"),
        (lambda A: A + A.T @ A, "give shapes"),
        (lambda A: A * A, "A @ B"),
        (lambda A: np.ones(4) * A, "one number"),
        (lambda A: A / 0, "finite"),
    ],
)
def test_bad_combinations_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(operator_and_function("real", 0)[0])
