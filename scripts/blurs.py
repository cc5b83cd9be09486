"""Deblur pictures whose errors are not white noise, and count how often the solve says so.

Each result is held to a ridge regression with the same kernel, tuned on the true picture. The
ridge is spared the blots.
"""

import io
import warnings

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw
from support.problems import psnr
from support.results import print_table
from support.silence import TALLY, from_command_line, tally

import vampjax as vj

REACH = 7
_ROWS, _COLUMNS = np.indices((2 * REACH + 1,) * 2) - REACH
_RADII = np.hypot(_ROWS, _COLUMNS)
KERNELS = (
    lambda size: np.exp(-0.5 * (_RADII / size) ** 2),
    lambda size: np.clip(2 * size + 0.5 - _RADII, 0, 1),
    lambda size: np.clip(2.5 * size + 0.5 - _RADII, 0, 1) * (_ROWS == _COLUMNS),
)
# The widths of a Gaussian filter on the noise, along each axis.
SMOOTHING = {
    "noise smoothed over 0.7 pixels": (0.7, 0.7),
    "noise smoothed over 1.5 pixels": (1.5, 1.5),
    "noise smoothed along rows": (0, 1),
}
WIDENING = {"a kernel 10% too wide": 1.1, "a kernel 30% too wide": 1.3}
# The share of the picture that is not black.
LIT = {"photon noise": 1, "photon noise, 80% black": 0.2}
GLARE = "such a crop, through a lens with glare"
# Whether the picture loses its rim after a blur that sees darkness beyond it.
CROPPED = {"a crop of a larger scene": True, GLARE: True, "darkness beyond the borders": False}
AS_RGB = "a grey picture stored as RGB"


def best_ridge_psnr(kernel: np.ndarray, y: np.ndarray, x: np.ndarray) -> float:
    padded = np.pad(kernel, (0, len(x) - len(kernel)))
    response = np.fft.fft2(np.roll(padded, -(len(kernel) // 2), (0, 1)))
    passed = response.conj() * np.fft.fft2(y - y.mean())
    ridges = (passed / (abs(response) ** 2 + weight) for weight in np.logspace(-6, 0, 25))
    return max(psnr(np.fft.ifft2(ridge).real + y.mean(), x) for ridge in ridges)


def as_jpeg(picture: np.ndarray, quality: int) -> np.ndarray:
    file, levels = io.BytesIO(), np.clip(255 * picture + 0.5, 0, 255).astype(np.uint8)
    Image.fromarray(levels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255


def spotlit(x: np.ndarray, share: float) -> np.ndarray:
    radii = np.hypot(*np.indices(x.shape) - len(x) / 2)
    return x * (radii <= np.quantile(radii, share))


def starry(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    sky = 0.05 * np.array(x)
    sky.flat[rng.choice(sky.size, count)] = rng.uniform(0.4, 1, count)
    return sky


def patched(y: np.ndarray, value: float, count: int, rng: np.random.Generator) -> np.ndarray:
    y = np.array(y)
    for _ in range(count):
        (row, column), (height, width) = rng.integers(0, len(y) - 5, 2), rng.integers(1, 6, 2)
        y[row : row + height, column : column + width] = value
    return y


def stamped(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With a time in white, whose smoothed strokes cover many pixels only in part."""
    ink, time = Image.new("L", y.shape[::-1]), f"{rng.integers(24)}:{rng.integers(10, 60)} 12/04"
    ImageDraw.Draw(ink).text(tuple(rng.integers(0, np.subtract(ink.size, (60, 15)))), time, 255)
    return y + (1 - y) * np.asarray(ink) / 255


def dusty(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Behind six round specks, each of which lets 30% of the light pass."""
    for _ in range(6):
        radii = np.hypot(*(np.indices(y.shape) - rng.uniform(0, len(y), (2, 1, 1))))
        y = y * (1 - 0.7 * np.clip(rng.uniform(1.5, 5) - radii, 0, 1))
    return y


BLOTS = {
    **{f"patches of {v}": lambda y, rng, v=v: patched(y, v, 10, rng) for v in (1000, 2, 1, 0)},
    "a time stamp": stamped,
    "dust": dusty,
}
ERRORS = "white noise", *LIT, *SMOOTHING, "JPEG at quality 85", *WIDENING, "stars", *BLOTS, *CROPPED


def with_glare(kernel: np.ndarray) -> np.ndarray:
    """A third of the light goes into a halo that reaches 40 pixels."""
    halo = 1 / (1 + np.sum((np.indices((81, 81)) - 40) ** 2, 0) / 8**2)
    return 2 / 3 * np.pad(kernel / kernel.sum(), 40 - REACH) + halo / halo.sum() / 3


def deblur(error: str, x: np.ndarray, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    size, sigma = rng.uniform(1, 2), 0.003 * 7 ** rng.random()
    shapes = (KERNELS[seed % len(KERNELS)](size * gain) for gain in (1, WIDENING.get(error, 1)))
    true, assumed = (with_glare(k) if error == GLARE else k / k.sum() for k in shapes)
    x, noise = spotlit(x, LIT.get(error, 1)), rng.standard_normal(x.shape)
    noise = scipy.ndimage.gaussian_filter(noise, SMOOTHING.get(error, 0), mode="wrap")
    if error == "stars":
        x, sigma = starry(x, rng.integers(5, 60), rng), sigma / 10
    clean = scipy.ndimage.convolve(x, true, mode="constant" if error in CROPPED else "wrap")
    y = clean + sigma * noise / noise.std()
    if CROPPED.get(error):
        x, y = (picture[REACH:-REACH, REACH:-REACH] for picture in (x, y))
    if error in LIT:
        y = rng.poisson(np.maximum(clean, 0) / (2 * sigma) ** 2) * (2 * sigma) ** 2
    if error.startswith("JPEG"):
        y = as_jpeg(y, 85)
    given = BLOTS[error](y, rng) if error in BLOTS else y
    if error == AS_RGB:
        given = np.dstack([y] * 3)
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(vj.convolution(assumed, given.shape), given, vj.dncnn())
    found = np.atleast_3d(sol.x).mean(2)
    return {"ok": sol.ok, "gain": psnr(found, x) - best_ridge_psnr(assumed, y, x)}


def main() -> None:
    (pictures, results), rows = from_command_line("blurs", __doc__, 24, first_seed=200), []
    for error in *ERRORS, AS_RGB:
        runs = [results.get(f"{error}: {n}", deblur, error, x, n) for n, x in pictures.items()]
        rows.append((error, *tally(runs)))
    print_table(("error", *TALLY), rows)


if __name__ == "__main__":
    main()
