import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vampjax as vj


def draw(shape, seed):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def assert_is_the_direct_sum(shape, samples, coil_count, dtype, tolerance):
    frequencies = np.random.default_rng(0).uniform(-0.7, 0.7, (*samples, len(shape)))
    coils = draw((coil_count, *shape), 1) if coil_count else None
    A = vj.nufft(frequencies, shape, coils=coils, dtype=dtype)
    assert A.output_shape == ((coil_count, *samples) if coil_count else samples)

    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    matrix = np.exp(-2j * np.pi * frequencies.reshape(-1, len(shape)) @ places.T)
    matrix /= np.sqrt(len(places))
    if coil_count:
        matrix = np.concatenate([matrix * coil.ravel() for coil in coils])
    x, y = draw(shape, 2), draw(A.output_shape, 3)
    back = matrix.conj().T @ y.ravel()
    if dtype is float:
        x, back = x.real, back.real
    for found, expected in ((A(x), matrix @ x.ravel()), (A.adjoint(y), back)):
        assert np.linalg.norm(found.ravel() - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "case",
    [
        ((12, 17), (20, 3), 2, complex),
        pytest.param(((301,), (90,), 0, float), marks=pytest.mark.slow),
        pytest.param(((16, 9, 24), (4, 5, 6), 1, float), marks=pytest.mark.slow),
        pytest.param(((1, 2), (1,), 0, complex), marks=pytest.mark.slow),
    ],
)
def test_nufft_is_the_direct_sum(case):
    assert_is_the_direct_sum(*case, tolerance=1e-3)


@pytest.mark.slow
def test_nufft_follows_the_precision(float64):
    assert_is_the_direct_sum((12, 17), (60,), 2, complex, tolerance=1e-7)
    A = vj.nufft(np.zeros((3, 1)), 4, coils=np.ones((2, 4)))
    assert A(np.ones(4, "f4")).dtype == np.complex64


@pytest.mark.slow
def test_on_the_grid_nufft_is_fourier():
    mask, coils = draw((8, 11), 0).real > 0, draw((2, 8, 11), 1) * (np.arange(11) > 2)
    frequencies = (np.argwhere(mask) - np.array(mask.shape) // 2) / mask.shape
    A, B = vj.nufft(frequencies, mask.shape, coils=coils), vj.fourier(mask, coils=coils)
    x = draw(mask.shape, 2).real
    assert_allclose(A(x), B(x), atol=1e-3)
    assert (A.support() == B.support()).all()
    assert_allclose(jax.vmap(jax.vmap(A))(x[None, None])[0, 0], B(x), atol=1e-3)
    both = jax.vmap(lambda f: vj.nufft(f, mask.shape, coils=coils)(x))
    assert_allclose(both(np.stack([0 * frequencies, frequencies]))[1], B(x), atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frequencies": np.zeros((2, 5))}, r"must be \(..., 2\)"),
        ({"frequencies": np.full((5, 2), 3.1)}, "cycles per pixel"),
        ({"frequencies": np.full((5, 2), np.nan)}, "finite"),
        ({"frequencies": np.zeros(5, complex)}, "must be real"),
        ({"shape": (2, 2, 2, 2)}, "at most three axes"),
        ({"coils": np.ones((8, 8, 3))}, "coil axis first"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        vj.nufft(**{"frequencies": np.zeros((5, 2)), "shape": (8, 8), **settings})


def test_the_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nufftax", None)
    with pytest.raises(ImportError, match="pip install nufftax"):
        vj.nufft(np.zeros((5, 1)), 8)
