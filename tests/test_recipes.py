"""Each recipe of "Your instrument" recovers a signal from files that other code has made."""

import functools
import re

import numpy as np
import pytest
import scipy.signal
import skimage.transform
from common import ROOT, camera, nmse_db
from PIL import Image
from support.problems import coil_maps

import vampjax as vj

PAGE = (ROOT / "docs" / "instrument.md").read_text("utf-8")
RECIPES = dict(
    re.findall(r"^#+ ([^\n]+)\n.*?^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
)
IMPORTS = RECIPES.pop("Your instrument")


def disc(side):
    return camera(32)[:side, :side] * (np.hypot(*np.indices((side, side)) - side // 2) < side / 2.5)


def coil_images():
    return coil_maps(32, 2) * disc(32)


def mri(rng):
    shifted = np.fft.ifftshift(coil_images(), (1, 2))
    kspace = np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), (1, 2))
    kspace[:, [0, 2, 29, 31]] = 0
    np.save("kspace.npy", kspace + 1e-3 * rng.standard_normal(kspace.shape) * (kspace != 0))
    return disc(32)


def radial_mri(rng):
    angles, places = np.linspace(0, np.pi, 40, endpoint=False), np.arange(32) - 16
    f = np.stack([np.outer(turn(angles), places / 32) for turn in (np.cos, np.sin)], axis=-1)
    down, across = (np.exp(-2j * np.pi * f[..., axis, None] * places) for axis in (0, 1))
    y = np.einsum("sni,cij,snj->csn", down, coil_images(), across, optimize=True) / 32
    np.save("spokes.npy", y + 1e-3 * rng.standard_normal(y.shape))
    np.save("frequencies.npy", f)
    return disc(32)


def ct(rng):
    x, degrees = disc(31) / 10, np.arange(0, 180, 6.0)
    counts = 100 + rng.poisson(1e5 * np.exp(-skimage.transform.radon(x, degrees).T))
    dark = np.full(31, 100)
    np.savez("scan.npz", counts=counts, dark=dark, flat=dark + 1e5, degrees=degrees)
    return x


def deblurring(rng):
    psf = np.array([[250, 120, 0], [0, 120, 60], [0, 0, 60]], np.uint8)
    blurred = scipy.signal.convolve(camera(32), psf / psf.sum(), "valid")
    Image.fromarray(np.round(255 * blurred).astype(np.uint8)).save("blurred.png")
    Image.fromarray(psf).save("psf.png")
    return camera(32)


def single_pixel(rng):
    masks = rng.integers(0, 2, (400, 32, 32), np.uint8)
    np.save("masks.npy", masks)
    np.savetxt("readings.txt", np.sum(masks * camera(32), (1, 2)) + rng.normal(0, 0.05, 400))
    return camera(32)


def table(rng):
    spreads = 10 ** rng.uniform(-1, 1, 200)
    features = spreads * rng.normal(3, 1, (100, 200))
    coefficients = (np.arange(200) % 40 == 0) / spreads
    target = features @ coefficients + rng.normal(7, 0.01, 100)
    np.savetxt("table.csv", np.c_[features, target], delimiter=",", header="names")
    return coefficients


INSTRUMENTS = {
    "MRI": mri,
    "Radial MRI": radial_mri,
    "CT": ct,
    "Deblurring": deblurring,
    "A single-pixel camera": single_pixel,
    "A table of features": table,
}


def test_every_recipe_is_short_and_has_an_instrument():
    assert RECIPES.keys() == INSTRUMENTS.keys()
    assert all(len(code.splitlines()) <= 5 for code in RECIPES.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTRUMENTS)
def test_the_recipe_recovers_the_signal(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vj, "solve", functools.partial(vj.solve, max_iters=30))  # to save time
    truth, names = INSTRUMENTS[name](np.random.default_rng(0)), {}
    exec(IMPORTS + RECIPES[name], names)
    estimate = names.get("coefficients", names["sol"].x)
    assert nmse_db(np.abs(estimate), truth) < -15
