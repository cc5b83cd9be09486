import dataclasses
import shutil
import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from common import FIXTURES, camera
from scipy.ndimage import distance_transform_edt
from support.problems import imaging_operator, psnr
from train_parts import descent

import vampjax as vj
from vampjax.denoisers.bundled import BundledDnCNN, TrainedNet
from vampjax.denoisers.network import MultiScaleDnCNN
from vampjax.training import Recipe, convolution, train

TINY = Recipe((8,), (1,), (20, 40), patch=16, batch=4, steps=300)
IMAGES = [np.float32(np.indices((32, 32)).sum(0) % 16 < 8)]


@pytest.mark.slow
def test_training_halves_the_loss(tmp_path):
    losses = {}
    train(
        IMAGES, dataclasses.replace(TINY, steps=1000), tmp_path / "run", report=losses.__setitem__
    )
    assert np.mean([losses[step] for step in range(980, 1000)]) < losses[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_training_resumes_from_a_stored_checkpoint(tmp_path, version):
    losses = {}
    shutil.copy(FIXTURES / f"checkpoint-v{version}.npz", tmp_path / "cut")
    finished = train(IMAGES, TINY, tmp_path / "cut", report=losses.__setitem__)
    assert list(losses) == list(range(251, 301))
    assert ("critic" in finished["params"]) == (version > 1)

    fresh = {}
    train(IMAGES, dataclasses.replace(TINY, steps=4), tmp_path / "new", report=fresh.__setitem__)
    assert np.median(list(losses.values())) < 0.6 * fresh[1]
    with pytest.raises(ValueError, match="other images or settings"):
        train([1 - IMAGES[0]], TINY, tmp_path / "cut")


@pytest.mark.slow
def test_a_net_trained_inside_the_second_stage_learns_to_fill_holes(tmp_path):
    recipe = dataclasses.replace(TINY, sigmas=(5, 100), patch=64, batch=1, steps=400)
    net, x = MultiScaleDnCNN(recipe.widths, recipe.depths), camera()
    start = net.init(jax.random.key(0), x[None], np.ones(1, "f4"))
    trained = descent.train([camera(128)], recipe, tmp_path / "run", start, lambda *_: 0, ["mask"])

    A = imaging_operator("inpainting", 64, 0)
    y, noise_var = vj.measure(0, A, x, 40)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        before, after = (
            psnr(vj.solve(A, y, BundledDnCNN(*[TrainedNet(net, params)] * 2), noise_var).x, x)
            for params in (start, trained)
        )
    is_seen = np.asarray(A(np.ones_like(x))) > 0
    nearest = distance_transform_edt(~is_seen, return_distances=False, return_indices=True)
    assert after > psnr(x[tuple(nearest)], x) > before


def test_the_training_convolution_has_the_gradient_of_a_correlation():
    rng = np.random.default_rng(0)
    features, kernel, weights = (
        rng.standard_normal(shape, "f4") for shape in ((1, 5, 7, 2), (3, 3, 2, 3), (5, 7, 3))
    )

    def exact(features, kernel):
        padded = np.pad(features[0], [(1, 1), (1, 1), (0, 0)])
        planes = [scipy.signal.correlate(padded, kernel[..., i], "valid") for i in range(3)]
        return np.sum(weights * np.concatenate(planes, -1))

    gradient = jax.grad(lambda *both: (weights * convolution.correlate(*both)).sum(), (0, 1))
    by_features, by_kernel = gradient(features, kernel)
    moved, turned = (rng.standard_normal(array.shape) for array in (features, kernel))
    assert np.vdot(by_features, moved) == pytest.approx(exact(moved, kernel), rel=1e-4)
    assert np.vdot(by_kernel, turned) == pytest.approx(exact(features, turned), rel=1e-4)
