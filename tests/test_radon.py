import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.transform
from numpy.testing import assert_allclose

import vampjax as vj


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def blob(shape, place, width):
    """A Gaussian at x + iy from the middle of the image, with y upwards."""
    rows, columns = np.indices(shape)
    points = columns - (shape[1] - 1) / 2 + 1j * ((shape[0] - 1) / 2 - rows)
    return np.exp(-(np.abs(points - place) ** 2) / (2 * width**2))


@pytest.mark.parametrize(("shape", "fan"), [((40, 51), (60, 100)), slow((51, 40), None)])
def test_radon_gives_the_line_integrals_of_a_gaussian(shape, fan):
    angles, place, width = np.random.default_rng(0).uniform(-7, 7, 30), 6 - 4j, 3.5
    A = vj.radon(shape, angles, 70, spacing=1.3, centre=30.25, fan=fan)
    turns, offsets = np.exp(1j * angles)[:, None], 1.3 * (np.arange(70) - 30.25)
    if fan is None:
        points, directions = turns * offsets, 1j * turns
    else:
        points, directions = -1j * fan[0] * turns, turns * (offsets + 1j * fan[1])
    misses = ((place - points) * directions.conj()).imag / np.abs(directions)
    expected = np.sqrt(2 * np.pi) * width * np.exp(-(misses**2) / (2 * width**2))
    assert relative_error(A(blob(shape, place, width)), expected) < 0.01


@pytest.mark.slow
def test_radon_is_scikit_images_transposed():
    # Its axis is at index side // 2, which is the middle only for an odd side.
    x, degrees = blob((65, 65), 9 + 5j, 4), np.arange(0, 360, 13.0)
    expected = skimage.transform.radon(x * (x > 1e-6), degrees).T
    assert relative_error(vj.radon(x.shape, np.deg2rad(degrees), 65)(x), expected) < 0.005


@pytest.mark.slow
def test_radon_is_astras():
    astra = pytest.importorskip("astra")
    rng = np.random.default_rng(0)
    x, angles = rng.random((30, 41), np.float32), rng.uniform(0, 7, 20)

    def project(kernel, beam, image, *distances):
        geometry = astra.create_proj_geom(beam, 0.8, 90, angles, *distances)
        projector = astra.create_projector(kernel, geometry, astra.create_vol_geom(*image.shape))
        return astra.create_sino(image, projector)[1]

    found = vj.radon(x.shape, angles, 90, spacing=0.8)(x)
    assert relative_error(found, project("linear", "parallel", x)) < 1e-4
    # For a fan ASTRA has only square pixels, which agree with interpolation on a smooth image.
    x = blob(x.shape, 5 + 2j, 4).astype(np.float32)
    found = vj.radon(x.shape, angles, 90, spacing=0.8, fan=(70, 110))(x)
    assert relative_error(found, project("line_fanflat", "fanflat", x, 70, 40)) < 0.02


@pytest.mark.parametrize(
    ("shape", "bins", "settings"),
    [
        ((7, 10), 19, {"spacing": 0.7, "centre": 6.3, "fan": (12, 20)}),
        slow((9, 6), None, {}),
        slow((6, 6), 40, {"spacing": 0.15, "centre": -3}),
        slow((5, 8), 3, {"spacing": 2.6}),
        slow((8, 8), 23, {"fan": (6.7, 6.7)}),
        slow((1, 1), 1, {}),
    ],
)
def test_every_entry_of_the_adjoint_matches(shape, bins, settings):
    angles = np.r_[np.arange(8) * np.pi / 4, np.random.default_rng(0).uniform(0, 7, 9)]
    A = vj.radon(shape, angles, bins, **settings)
    rows, columns = np.prod(A.output_shape), np.prod(shape)
    matrix = jax.vmap(A)(np.eye(columns).reshape(-1, *shape)).reshape(columns, rows)
    transposed = jax.vmap(A.adjoint)(np.eye(rows).reshape(-1, *A.output_shape))
    assert matrix.max() > 0.9
    assert_allclose(transposed.reshape(rows, columns), matrix.T, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fan", [None, (20, 45)])
def test_the_default_detector_sees_the_whole_image(fan):
    angles, x = np.linspace(0, 2 * np.pi, 100), np.ones((14, 21))
    y = vj.radon(x.shape, angles, fan=fan)(x)
    wider = vj.radon(x.shape, angles, y.shape[1] + 20, fan=fan)(x)
    assert_allclose(y.sum(1), wider.sum(1), rtol=1e-3)


@pytest.mark.slow
def test_radon_follows_the_precision_and_maps_over_geometries(float64):
    rng = np.random.default_rng(0)
    x, y, angles = rng.random((9, 8)), rng.random((5, 12)), rng.uniform(0, 3, (2, 5))

    def build(angles, centre):
        return vj.radon(x.shape, angles, 12, centre=centre, fan=(20, 30))

    A = build(angles[1], 6.0)
    assert_allclose(np.vdot(A(x), y), np.vdot(x, A.adjoint(y)), rtol=1e-13)
    assert A(x.astype("f4")).dtype == A.adjoint(y.astype("f4")).dtype == np.float32
    batch = jax.vmap(lambda *geometry: build(*geometry)(x))(angles, jnp.array([5.0, 6.0]))
    assert_allclose(batch[1], A(x), atol=1e-12)


@pytest.mark.slow
def test_a_large_scan_and_its_gradient_need_little_memory():
    A = vj.radon((512, 512), np.linspace(0, 2 * np.pi, 360), fan=(1000, 1500))
    gradient = jax.jit(jax.grad(lambda x, A: jnp.sum(A.adjoint(A(x)) ** 2)))
    program = gradient.lower(jnp.zeros(A.input_shape), A).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": (8, 8, 3)}, "height, width"),
        ({"angles": np.arange(180)}, "deg2rad"),
        ({"angles": 20}, "one real number per view"),
        ({"angles": [0, np.nan]}, "finite"),
        ({"bins": 8.5}, "bins must be"),
        ({"spacing": 0}, "spacing must be"),
        ({"centre": (3, 4)}, "centre must be"),
        ({"fan": 40}, "source to axis, source to detector"),
        ({"fan": (40, np.inf)}, "finite distances"),
        ({"fan": (0.4, 0.5)}, "size of a pixel"),
        ({"fan": (40, 15)}, "measured from the source"),
    ],
)
def test_bad_geometry_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        vj.radon(**{"shape": (8, 8), "angles": [0, 1], **settings})
