"""Test signals and imaging operators that the scripts and the tests share."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from PIL import Image

import vampjax as vj

IMAGING_KINDS = ("fourier", "mri", "ct", "blur", "inpainting", "blocks", "single coil")
PAPER_METHODS = {
    "CG-VAMP A": vj.CG(5, "moments"),
    "CG-VAMP B": vj.CG(5),
    "adaptive CG": vj.AdaptiveCG(),
    "WS A.single": vj.WarmCG(5, "moments", "single"),
    "WS A.full": vj.WarmCG(5, "moments", "full"),
    "WS B.single": vj.WarmCG(5, "recursive", "single"),
    "WS B.full": vj.WarmCG(5, "recursive", "full"),
    "WS quadrature": vj.WarmCG(5),
}


def load_image(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("L"), np.float32) / 255


def tile(data: Path) -> np.ndarray:
    """The 1024² test image: four 512² images of set11, two by two."""
    names = (("barbara", "boat"), ("man", "couple"))
    return np.block([[load_image(data / "set11" / f"{name}.png") for name in row] for row in names])


def sparse_signal(size: int, sparsity: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(size) * (rng.random(size) < sparsity)).astype(np.float32)


def decibels(ratio: object) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray(ratio, np.float64), 1e-30))


def mean_square(values: object) -> float:
    return float(np.mean(np.square(np.abs(values), dtype=float)))


def psnr(estimate: object, truth: np.ndarray) -> float:
    """For a peak of 1."""
    return float(-decibels(np.mean(np.abs(np.asarray(estimate) - truth) ** 2)))


def tile_correlation(predicted: object, errors: object, side: int = 16) -> float:
    """Between the logarithms of two maps of squared errors, over the tiles where both have any."""

    def tiled(values: np.ndarray) -> np.ndarray:
        rows, columns = (length // side for length in values.shape)
        return values[: rows * side, : columns * side].reshape(rows, side, -1, side).mean((1, 3))

    means = np.stack([tiled(np.asarray(values)).ravel() for values in (predicted, errors)])
    return float(np.corrcoef(np.log(means[:, means.min(0) > 0]))[0, 1])


def variable_density_mask(side: int, rate: float, seed: int, decay: float = 1.5) -> np.ndarray:
    """Exactly `rate` of k-space, with odds that fall as a power of the distance from its centre."""
    radius = np.hypot(*(np.indices((side, side)) - side // 2)) / side
    priority = np.random.default_rng(seed).random(radius.shape) * (radius + 0.01) ** decay
    return priority <= np.sort(priority, axis=None)[round(rate * side**2) - 1]


def coil_maps(side: int, count: int) -> np.ndarray:
    """Smooth complex sensitivities around the image, with unit sum of squares."""
    rows, columns = np.indices((side, side)) / side - 0.5
    centres = 0.7 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / (rows + 1j * columns - 1.2 * centres[:, None, None])
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def smooth_phase(side: int, seed: int | np.random.Generator) -> np.ndarray:
    """exp(iφ) for a random quadratic φ of a few radians, as a scanner leaves on its object."""
    rows, columns = 2 * np.indices((side, side)) / side - 1
    terms = np.stack([3 + 0 * rows, rows, columns, rows * columns, rows**2, columns**2], axis=-1)
    return np.exp(1j * terms @ np.random.default_rng(seed).uniform(-1, 1, 6)).astype(np.complex64)


def radon_matrix(side: int, views: int) -> scipy.sparse.csr_array:
    """Parallel-beam CT, each pixel split between its two nearest detector bins."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.pi * np.arange(views)[:, None] / views
    bins = int(side * 2**0.5) + 3
    position = rows * np.cos(angles) + columns * np.sin(angles) + (bins - 1) / 2
    lower = np.floor(position).astype(int) + bins * np.arange(views)[:, None]
    weights = np.stack([1 - position % 1, position % 1]).astype(np.float32)
    pixels = np.broadcast_to(np.arange(side**2), weights.shape)
    indices = (np.stack([lower, lower + 1]).ravel(), pixels.ravel())
    return scipy.sparse.csr_array((weights.ravel(), indices), (bins * views, side**2))


def imaging_operator(kind: str, side: int, seed: int) -> vj.Operator:
    """One of the `IMAGING_KINDS`, none of which is randomly oriented."""
    rng, shape = np.random.default_rng(seed), (side, side)
    if kind == "fourier":
        return vj.fourier(variable_density_mask(side, 0.27, seed))
    if kind == "single coil":
        return vj.fourier(variable_density_mask(side, 0.3, seed), dtype=np.complex64)
    if kind == "blocks":
        matrix = np.linalg.qr(rng.standard_normal((16**2, 16**2 // 5)))[0].T
        return vj.blocks(matrix, shape, 16)
    if kind == "mri":
        distance = np.abs(np.arange(side) - side // 2)
        lines = np.argsort(rng.random(side) * (distance > side // 32))[: side // 5]
        mask = np.zeros(shape, bool)
        mask[lines] = True
        return vj.fourier(mask, coils=coil_maps(side, 4))
    if kind == "ct":
        return vj.as_operator(radon_matrix(side, side // 6), shape)
    if kind == "blur":
        profile = np.exp(-0.5 * (np.arange(-6, 7) / 1.6) ** 2)
        return vj.convolution(np.outer(profile, profile) / profile.sum() ** 2, shape)
    return vj.as_operator(Partial(jnp.multiply, (rng.random(shape) < 0.4).astype("f4")), shape)


def black_box(A: vj.Operator) -> vj.Operator:
    """The same operator, known only through its products."""
    forward, adjoint = Partial(vj.Operator.__call__, A), Partial(vj.Operator.adjoint, A)
    return vj.as_operator(forward, A.input_shape, adjoint)


def back_projection(A: vj.Operator, y: np.ndarray) -> np.ndarray:
    """Aᵀy at the size that fits y best, which is exactly if A's rows are orthonormal."""
    image = A(back := A.adjoint(y))
    return np.asarray(back) * (np.vdot(image, y).real / np.vdot(image, image).real)


def prediction_gap(predicted: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Per iteration, in dB. Where the curve falls by 1 dB a step, a shift of one step is free."""
    padded = np.pad(predicted, 1, mode="edge")
    neighbours = np.stack([padded[:-2], predicted, padded[2:]])
    neighbours = np.where(np.abs(neighbours - predicted) > 1, neighbours, predicted)
    return np.abs(simulated - np.clip(simulated, neighbours.min(0), neighbours.max(0)))
