"""Measurements from real instruments, each with its operator and its score."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from PIL import Image
from real_data.projector import fan_beam, parallel_beam
from skimage.filters import threshold_otsu
from support.problems import black_box, psnr

import vampjax as vj

BLOCK_IMAGES = ("monarch", "parrots", "barbara", "boats")
BLOCK_IMAGES += ("cameraman", "foreman", "house", "peppers")


class Scan(NamedTuple):
    A: vj.Operator
    y: np.ndarray
    score: Callable[[np.ndarray], float]
    reference: np.ndarray | None  # for the picture
    kspace: tuple[np.ndarray, np.ndarray] | None = None  # zero-filled, and the coil maps, for BART


def _peak_psnr(estimate: np.ndarray, reference: np.ndarray) -> float:
    return psnr(estimate / reference.max(), reference / reference.max())


def _binned(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return image.reshape(len(image) // rows, rows, -1, columns).mean((1, 3))


def brain(folder: Path, sampling: str) -> Scan:
    file = np.load(folder / "brain.npz")
    mask, is_single = file[f"mask_{sampling}"], sampling == "single"
    kspace = file["kspace_single"][None] if is_single else file["kspace"]
    maps = np.ones_like(kspace) if is_single else file["maps"]
    coils = np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho")
    reference = np.abs(np.sum(maps.conj() * np.fft.fftshift(coils, (1, 2)), axis=0))
    A = vj.fourier(mask, coils=None if is_single else maps, dtype=np.complex64)
    y = kspace[:, mask].reshape(A.output_shape)
    return Scan(A, y, lambda x: _peak_psnr(np.abs(x), reference), reference, (kspace * mask, maps))


def tooth(folder: Path) -> Scan:
    file = np.load(folder / "tooth.npz")
    views, side = file["views"], len(file["reference"])
    is_inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) <= 94
    reference = file["reference"] * is_inside
    A = vj.as_operator(parallel_beam(side, file["angles"][views], side), (side, side))
    y = file["sinogram"][views].ravel()
    return Scan(A, y, lambda x: _peak_psnr(x * is_inside, reference), reference)


def helsinki(folder: Path) -> Scan:
    file = np.load(folder / "helsinki.npz")
    sinogram, truth = _binned(file["sinogram"][::2], 1, 4), file["segmentation"]
    millimetres = np.array([4 * 0.2, 410.66, 553.74])
    matrix = fan_beam(128, file["angles"][::2], sinogram.shape[1], *millimetres / (4 * 0.14832))

    def correlation(x: np.ndarray) -> float:
        # No material has a negative attenuation.
        image = Image.fromarray(np.maximum(x, 0))
        large = np.asarray(image.resize(truth.shape, Image.Resampling.BILINEAR))
        return float(np.corrcoef((large > threshold_otsu(large)).ravel(), truth.ravel())[0, 1])

    return Scan(vj.as_operator(matrix, (128, 128)), sinogram.ravel(), correlation, truth)


def single_pixel(folder: Path, scene: str) -> Scan:
    file = np.load(folder / "single_pixel.npz")
    A, reference = black_box(vj.blocks(file["matrix"], (264, 264), 33)), file[f"{scene}_reference"]
    return Scan(A, file[scene], lambda x: _peak_psnr(x[10:254, 10:254], reference), reference)


def _on_sensor(blur: vj.Operator, is_read: jnp.ndarray, scene: jnp.ndarray) -> jnp.ndarray:
    height, width = is_read.shape
    return is_read * blur(scene)[height // 2 :, width // 2 :][:height, :width]


def lensless(folder: Path) -> Scan:
    file = np.load(folder / "lensless.npz")
    psf, frame = (_binned(file[name], 2, 2) for name in ("psf", "frame"))
    is_read = np.random.default_rng(0).random(frame.shape) >= 0.1
    blur = vj.convolution(psf / psf.sum(), file["frame"].shape)

    def unseen_error(x: np.ndarray) -> float:
        errors = _on_sensor(blur, ~is_read, x) - frame * ~is_read
        return float(np.linalg.norm(errors) / np.linalg.norm(frame[~is_read]))

    A = vj.as_operator(Partial(_on_sensor, blur, jnp.asarray(is_read)), blur.input_shape)
    return Scan(A, frame * is_read, unseen_error, None)


def blocks(folder: Path, name: str) -> Scan:
    file = np.load(folder / "blocks.npz")
    truth = file[name].astype(np.float32) / 255
    A = black_box(vj.blocks(file["matrix"], (264, 264), 33))
    y = A(np.pad(truth, (0, 8)))
    return Scan(A, y, lambda x: psnr(np.clip(x[:256, :256], 0, 1), truth), truth)


SCANS: dict[str, Callable[[Path], Scan]] = {
    "brain, Poisson disc": functools.partial(brain, sampling="poisson"),
    "brain, lines": functools.partial(brain, sampling="lines"),
    "brain, one coil": functools.partial(brain, sampling="single"),
    "tooth": tooth,
    "Helsinki": helsinki,
    "single pixel, house": functools.partial(single_pixel, scene="house"),
    "single pixel, cameraman": functools.partial(single_pixel, scene="cameraman"),
    "lensless": lensless,
    **{f"blocks, {name}": functools.partial(blocks, name=name) for name in BLOCK_IMAGES},
}
