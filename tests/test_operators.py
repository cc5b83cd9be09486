import functools

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse as jsparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support.problems import coil_maps

import vampjax as vj
from vampjax.operators.flat import Flat
from vampjax.problem.filters import extend_probe, filter_traces, start_probe
from vampjax.problem.spectrum import gauss_quadrature, spectral_moments


def draw(shape, is_complex=False, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def assert_adjoint(A):
    x, y = draw(A.input_shape, A.complex_input, 1), draw(A.output_shape, A.complex_output, 2)
    left, right = np.vdot(y, A(x)), np.vdot(A.adjoint(y), x)
    if not A.complex_input:
        left = left.real
    assert abs(left - right) < 1e-5 * np.linalg.norm(y) * np.linalg.norm(A(x))


def scipy_fijl(A, x):
    spectrum = scipy.fft.dct(np.ravel(x).astype(float) * np.asarray(A.signs), norm="ortho")
    return np.asarray(A.singular_values) * spectrum[np.asarray(A.rows)]


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (1009,), (15, 7), (32, 48), (6, 5, 3), (768, 512), (1215, 1001)]
)
def test_fijl_is_scipys_dct(shape):
    A, x = vj.fijl(0, shape, rate=1 if len(shape) == 1 else 0.3, condition_number=10), draw(shape)
    assert_allclose(A(x), scipy_fijl(A, x), atol=5e-5)
    assert_adjoint(A)


def test_fijl_in_float64_follows_the_input(float64):
    A, x = vj.fijl(0, (20, 30), 0.2), draw((20, 30))
    assert_allclose(A(x.astype(float)), scipy_fijl(A, x), atol=1e-12)
    assert A(x).dtype == np.float32


def test_fijl_has_the_promised_spectrum():
    A = vj.fijl(3, 200, rate=0.25, condition_number=50)
    values = scipy.linalg.svdvals(jax.vmap(A)(jnp.eye(200)))
    assert_allclose(np.sum(values**2), 200, rtol=1e-5)
    assert_allclose(values / values[0], np.geomspace(1, 1 / 50, 50), rtol=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        jsparse.BCOO.fromdense,
        jsparse.BCSR.fromdense,
        scipy.sparse.linalg.aslinearoperator,
        lambda matrix: pylops.MatrixMult(matrix, dtype=matrix.dtype),
        lambda matrix: lambda x: matrix @ x.ravel(),
    ],
    ids=["dense", "csr", "coo", "bcoo", "bcsr", "scipy", "pylops", "function"],
)
def test_every_source_acts_as_its_matrix(wrap, is_complex):
    matrix = draw((9, 20), is_complex) * (draw((9, 20), seed=5) > 0)
    matrix[3] = 0
    A = vj.as_operator(wrap(matrix), (4, 5), dtype=matrix.dtype)
    x, y = draw((4, 5), is_complex, 1), draw((9,), is_complex, 2)
    assert_allclose(A(x), matrix @ x.ravel(), atol=1e-5)
    assert_allclose(A.adjoint(y).ravel(), matrix.conj().T @ y, atol=1e-5)


def test_pylops_gives_the_shape_of_y_and_a_flat_one_is_still_taken():
    source, x = pylops.Restriction((4, 5), [0, 3], axis=1), draw((4, 5))
    A = vj.as_operator(source)
    assert_allclose(A(x), x[:, [0, 3]])
    for B in (A, A @ vj.as_operator(np.eye(20), (4, 5))):
        assert_allclose(B.adjoint(A(x).ravel()), source.H @ (source @ x))


class Untyped(scipy.sparse.linalg.LinearOperator):
    def __init__(self, matrix):
        super().__init__(None, matrix.shape)
        self.matrix = matrix

    def _matvec(self, x):
        return self.matrix @ x

    def _rmatvec(self, y):
        return self.matrix.conj().T @ y


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "wrap", [Untyped, lambda M: pylops.FunctionOperator(M.dot, M.conj().T.dot, *M.shape)]
)
def test_a_linear_operator_without_a_dtype_shows_its_field(wrap, is_complex):
    matrix, y = draw((9, 20), is_complex), draw((9,), is_complex, 1)
    A = vj.as_operator(wrap(matrix))
    assert A.complex_input == is_complex
    assert_allclose(A.adjoint(y), matrix.conj().T @ y, atol=1e-5)
    assert not vj.as_operator(wrap(matrix), dtype=float).complex_input


def test_adjoint_for_a_real_signal_is_the_real_part():
    matrix, y = draw((9, 20), True), draw((9,), True, 1)
    for source in (matrix, lambda x: matrix @ x):
        A = vj.as_operator(source, 20, dtype=float)
        assert_allclose(A.adjoint(y), (matrix.conj().T @ y).real, atol=1e-5)


@pytest.mark.parametrize(("size", "binary"), [(64, False), (100, False), (100, True)])
def test_hadamard_masks_come_from_scipys_matrix(size, binary):
    A = vj.hadamard(0, size, 0.3, binary=binary)
    full = scipy.linalg.hadamard(1 << (size - 1).bit_length())
    masks = full[np.asarray(A.rows)][:, np.asarray(A.columns)] * np.asarray(A.signs)
    assert_allclose(jax.vmap(A)(jnp.eye(size)).T, (masks + 1) / 2 if binary else masks, atol=1e-5)
    assert_adjoint(A)


@pytest.mark.parametrize(("side", "dtype"), [(8, np.float32), (9, np.complex64)])
def test_fourier_is_numpys_centred_fft(side, dtype):
    mask, coils = draw((side, side)) > 0, coil_maps(side, 3)
    A, x = vj.fourier(mask, coils=coils, dtype=dtype), draw(mask.shape, dtype == np.complex64)
    spectra = [np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(c * x), norm="ortho")) for c in coils]
    assert_allclose(A(x), np.array(spectra)[:, mask], atol=1e-5)
    assert_adjoint(A)


def test_random_phase_spreads_a_constant_over_k_space():
    A = vj.fourier(np.ones((16, 16), bool), key=0)
    energy = np.abs(A(np.ones((16, 16)))) ** 2
    assert_allclose(energy.sum(), 256, rtol=1e-5)
    assert energy.max() < 20


@pytest.mark.parametrize("boundary", ["wrap", "reflect", "zero", "valid"])
@pytest.mark.parametrize(
    ("shape", "taps", "stride"), [((12, 9), (3, 5), 1), ((11, 13, 3), (4, 3), 2), ((7,), (6,), 1)]
)
def test_convolution_is_scipys(shape, taps, stride, boundary):
    kernel, x = draw(taps), draw(shape, seed=1)
    A = vj.convolution(kernel, shape, stride, boundary=boundary)
    kernel = kernel.reshape(*taps, *[1] * (x.ndim - len(taps)))
    if boundary == "valid":
        expected = scipy.signal.convolve(x, kernel, "valid")
    else:
        expected = scipy.ndimage.convolve(x, kernel, mode=boundary.replace("zero", "constant"))
    assert_allclose(A(x), expected[(slice(None, None, stride),) * len(taps)], atol=1e-4)
    assert_adjoint(A)


@pytest.mark.parametrize(
    ("shape", "block", "is_complex"),
    [((7, 9), 3, False), ((7, 9), (2, 5), True), ((5, 4, 3), 2, False), ((10,), 4, False)],
)
def test_blocks_multiplies_each_padded_block(shape, block, is_complex):
    sides = np.broadcast_to(block, min(len(shape), 2))
    matrix, x = draw((3, sides.prod()), is_complex), draw(shape, is_complex, seed=1)
    A = vj.blocks(matrix, shape, block)
    y, padded = A(x), np.pad(x, [(0, 5)] * x.ndim)
    assert y.shape == (*np.ceil(shape[:2] / sides), *shape[2:], 3)
    for index in np.ndindex(y.shape[:-1]):
        window = (slice(i * side, (i + 1) * side) for i, side in zip(index, sides, strict=False))
        assert_allclose(y[index], matrix @ padded[*window, *index[2:]].ravel(), atol=1e-5)
    assert_adjoint(A)


def test_jaxs_cg_can_use_a_complex_fourier():
    A, b = vj.fourier(draw((8, 8)) > 0, dtype=np.complex64), draw((8, 8), True)
    x, _ = jax.scipy.sparse.linalg.cg(lambda v: A.adjoint(A(v)) + v, b)
    assert_allclose(A.adjoint(A(x)) + x, b, atol=1e-4)


def test_operators_compose():
    blur, sample = vj.convolution(draw((3, 3)), (8, 8)), vj.fourier(draw((8, 8)) > 0)
    mix, x = vj.fijl(0, sample.output_shape, 0.5, 3), draw((8, 8), seed=1)
    A = mix @ sample @ blur
    assert_allclose(A(x), mix(sample(blur(x))), atol=1e-5)
    assert_adjoint(A)
    with pytest.raises(ValueError, match="cannot compose"):
        blur @ mix


def test_check_adjoint_names_the_fault():
    matrix = draw((9, 20), True)
    assert vj.check_adjoint(vj.as_operator(matrix)) < 1e-5
    with pytest.raises(ValueError, match="adjoint does not match"):
        vj.check_adjoint(vj.as_operator(lambda x: matrix @ x, 20, lambda y: matrix.T @ y))
    with pytest.raises(ValueError, match="not linear"):
        vj.check_adjoint(vj.as_operator(jnp.abs, 20))


def rounded_product(bits, matrix, gain, vector):
    """As an accelerator multiplies: TF32 keeps 10 bits, and bfloat16 keeps 7."""
    matrix, vector = (jax.lax.reduce_precision(values, 8, bits) for values in (matrix, vector))
    return gain * (matrix @ vector)


def rounded_operator(bits, matrix, adjoint_gain=1.0):
    product = functools.partial(rounded_product, bits)
    forward, adjoint = Partial(product, matrix, 1.0), Partial(product, matrix.T, adjoint_gain)
    return vj.as_operator(forward, matrix.shape[1], adjoint)


@pytest.mark.parametrize("bits", [pytest.param(10, marks=pytest.mark.slow), 7])
def test_coarse_rounding_is_no_fault_and_hides_none(bits):
    matrix = draw((100, 250))
    A = rounded_operator(bits, matrix)
    assert all(vj.check_adjoint(A, key) < 2.0**-bits for key in range(20))
    with pytest.raises(ValueError, match="adjoint does not match"):
        vj.check_adjoint(rounded_operator(bits, matrix, adjoint_gain=1.03))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + 0.001,
        lambda x: x + 0.002 * jnp.abs(x),
        lambda x: x + 1e-4 * x**3,
        lambda x: jnp.clip(x, -4.7, 4.7),
        lambda x: jnp.median(x.reshape(-1, 3), axis=1),
    ],
    ids=["offset", "absolute", "cubic", "clipped", "median"],
)
def test_a_slight_nonlinearity_is_not_taken_for_rounding(function):
    with pytest.raises(ValueError, match="not linear"):
        vj.check_adjoint(vj.as_operator(function, 3000))


@pytest.mark.parametrize("A", [vj.fijl(0, 40_000, 0.5), vj.fourier(draw((200, 200)) > 0)])
def test_measure_meets_the_snr(A):
    x = draw(A.input_shape)
    y, noise_var = vj.measure(0, A, x, snr_db=20)
    assert_allclose(np.mean(np.abs(y - A(x)) ** 2), noise_var, rtol=0.05)
    assert_allclose(np.mean(np.abs(A(x)) ** 2) / noise_var, 100, rtol=1e-4)


@pytest.mark.slow
def test_spectrum_probes_match_the_known_eigenvalues():
    A, key = vj.fijl(0, 2000, 0.3, 30), jax.random.key(0)
    flat, eigenvalues = Flat.of(A, jnp.zeros(())), np.asarray(A.singular_values, float) ** 2
    nodes, weights = gauss_quadrature(flat, key, 40)
    assert_allclose(np.sum(weights / (nodes + 1)), np.mean(1 / (eigenvalues + 1)), rtol=1e-3)
    moments, unit = spectral_moments(flat, key, 5, 2)
    expected = [np.sum(eigenvalues**j) / 2000 for j in range(5)]
    assert_allclose(moments * unit ** np.arange(5), expected, rtol=1e-3)

    probe = start_probe(flat, key, jnp.ones(600, bool))
    probe = jax.lax.fori_loop(0, 30, lambda _, probe: extend_probe(flat, probe), probe)
    traces, f = filter_traces(probe, 2000), eigenvalues / (eigenvalues + probe.shifts[:, None])
    assert np.all(np.abs(traces.passed / f.sum(1) - 1) <= traces.uncertainty + 1e-3)
    sure = traces.uncertainty < 1e-3
    assert sure.sum() > 30
    assert_allclose(traces.mixed[sure], (f * (1 - f)).sum(1)[sure], rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vj.fijl(0, (8, 0)), "shape must be positive"),
        (lambda: vj.fijl(0, 64, rate=5), "rate must be"),
        (lambda: vj.fijl(0, 4, rate=0.01), "raise the rate"),
        (lambda: vj.fijl(0, 64, condition_number=0.5), "condition_number must be"),
        (lambda: vj.fijl("seed", 64), "key must be"),
        (lambda: vj.fijl(0, (8, 8))(np.ones(64)), "x has shape .* reshape it"),
        (lambda: vj.as_operator(np.ones((20, 9)), (4, 5)), "transpose the matrix"),
        (lambda: vj.as_operator(np.ones(3)), "M×N matrix"),
        (lambda: vj.as_operator(lambda x: x), "needs the signal's shape"),
        (lambda: vj.as_operator(np.fft.fft, 8), "cannot be traced"),
        (lambda: vj.as_operator(lambda x: x[:4], 8, lambda y: y), "adjoint returns shape"),
        (lambda: vj.as_operator(scipy.sparse.linalg.LinearOperator((2, 2), abs)), "no adjoint"),
        (lambda: vj.fourier(np.full((4, 4), 0.5)), "mask must be"),
        (lambda: vj.fourier(np.ones((4, 4)), coils=np.ones((4, 4, 2))), "coil axis first"),
        (lambda: vj.convolution(np.ones((9, 9)), (4, 4)), "does not fit"),
        (lambda: vj.convolution(np.ones(3), 8, boundary="same"), "boundary must be one of"),
        (lambda: vj.blocks(np.ones((16, 5)), (8, 8), 4), "correct block or transpose"),
        (lambda: vj.blocks(np.ones((5, 16)), (8, 8), 0), "block must be positive"),
        (lambda: vj.measure(0, vj.fijl(0, 64), np.full(64, np.nan)), "not finite"),
        (lambda: vj.measure(0, vj.fijl(0, 64), np.full(64, 1e25)), "too large for float32"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_long_doubles_are_converted():
    matrix, x = draw((3, 4)), draw((4,), True)
    A = vj.as_operator(matrix.astype(np.longdouble))
    assert_allclose(A(x.astype(np.clongdouble)), matrix @ x, atol=1e-5)
