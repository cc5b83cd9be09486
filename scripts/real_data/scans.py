"""Measurements from real instruments, each with its operator and its score."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from PIL import Image
from real_data import bart
from real_data.sharpness import sharpness
from skimage.filters import threshold_otsu
from support.problems import black_box, psnr

import vampjax as vj

BLOCK_IMAGES = ("monarch", "parrots", "barbara", "boats")
BLOCK_IMAGES += ("cameraman", "foreman", "house", "peppers")
DECLARED = ", by blocks"


class Scan(NamedTuple):
    A: vj.Operator
    y: np.ndarray
    score: Callable[[np.ndarray], float]
    reference: np.ndarray | None  # for the picture
    kspace: tuple[np.ndarray, np.ndarray] | None = None  # zero-filled, and the coil maps, for BART
    run_bart: Callable[[], np.ndarray] | None = None  # where no reference could tune its weight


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


def cardiac(folder: Path) -> Scan:
    """By the recipe for radial MRI in docs/instrument.md."""
    import sigpy.mri  # slow to import

    file, shape, heart = np.load(folder / "cardiac.npz"), (256, 256), np.s_[95:160, 95:160]
    y, frequencies = file["kspace"], file["frequencies"]
    weights = np.sqrt(np.maximum(np.linalg.norm(frequencies, axis=-1), 0.25 / shape[0]))
    images = np.array(jax.vmap(vj.nufft(frequencies, shape, dtype=complex).H)(weights**2 * y))
    maps = sigpy.mri.app.EspiritCalib(sigpy.fft(images, axes=(1, 2)), show_pbar=False).run()
    gridded = np.abs(np.sum(maps.conj() * images, axis=0))
    weigh = vj.as_operator(Partial(jnp.multiply, weights), y.shape)
    return Scan(
        weigh @ vj.nufft(frequencies, shape, coils=maps, dtype=complex),
        weights * y,
        lambda x: sharpness(np.abs(x[heart]), gridded[heart]),
        None,
        # Left-out spokes are predicted worse at half this weight. More makes BART less sharp.
        run_bart=functools.partial(bart.on_spokes, y, frequencies, maps, 0.004),
    )


def tooth(folder: Path) -> Scan:
    file = np.load(folder / "tooth.npz")
    views, side = file["views"], len(file["reference"])
    is_inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) <= 94
    reference = file["reference"] * is_inside
    A, y = vj.radon((side, side), file["angles"][views], side), file["sinogram"][views]
    return Scan(A, y, lambda x: _peak_psnr(x * is_inside, reference), reference)


def helsinki(folder: Path) -> Scan:
    file = np.load(folder / "helsinki.npz")
    sinogram, truth = _binned(file["sinogram"][::2], 1, 4), file["segmentation"]
    spacing, *fan = np.array([4 * 0.2, 410.66, 553.74]) / (4 * 0.14832)  # from mm to pixels
    A = vj.radon((128, 128), file["angles"][::2], sinogram.shape[1], spacing=spacing, fan=fan)

    def correlation(x: np.ndarray) -> float:
        # No material has a negative attenuation.
        image = Image.fromarray(np.maximum(x, 0))
        large = np.asarray(image.resize(truth.shape, Image.Resampling.BILINEAR))
        return float(np.corrcoef((large > threshold_otsu(large)).ravel(), truth.ravel())[0, 1])

    return Scan(A, sinogram, correlation, truth)


def single_pixel(folder: Path, scene: str, is_declared: bool) -> Scan:
    file = np.load(folder / "single_pixel.npz")
    A, reference = vj.blocks(file["matrix"], (264, 264), 33), file[f"{scene}_reference"]
    A = A if is_declared else black_box(A)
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


def blocks(folder: Path, name: str, is_declared: bool) -> Scan:
    """As a black box, the zeros that pad the image are unknowns too."""
    file = np.load(folder / "blocks.npz")
    truth = file[name].astype(np.float32) / 255
    A = vj.blocks(file["matrix"], truth.shape, 33)
    A, y = A if is_declared else black_box(vj.blocks(file["matrix"], (264, 264), 33)), A(truth)
    return Scan(A, y, lambda x: psnr(np.clip(x[:256, :256], 0, 1), truth), truth)


SCANS: dict[str, Callable[[Path], Scan]] = {
    "brain, Poisson disc": functools.partial(brain, sampling="poisson"),
    "brain, lines": functools.partial(brain, sampling="lines"),
    "brain, one coil": functools.partial(brain, sampling="single"),
    "cardiac": cardiac,
    "tooth": tooth,
    "Helsinki": helsinki,
    "lensless": lensless,
}
for suffix, is_declared in ("", False), (DECLARED, True):
    for name in "house", "cameraman":
        scan = functools.partial(single_pixel, scene=name, is_declared=is_declared)
        SCANS[f"single pixel, {name}{suffix}"] = scan
    for name in BLOCK_IMAGES:
        scan = functools.partial(blocks, name=name, is_declared=is_declared)
        SCANS[f"blocks, {name}{suffix}"] = scan
