"""Images as people save them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vampjax.archive import atomic_path, decoding
from vampjax.files import formats
from vampjax.files.pictures.pillow import read_with_pillow
from vampjax.files.pictures.tiff import read_tiff

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def read_image(path: str | Path, *, grey: bool = False) -> np.ndarray:
    """Return an upright float32 image of shape (height, width), or (height, width, 3) if coloured.

    Unsigned values of up to 16 bits are scaled to [0, 1]; other types keep their values.
    """
    path = Path(path)
    found = formats.identify(path)
    with decoding(path, "an image"), warnings.catch_warnings(action="ignore"):
        values = read_tiff(path) if found == formats.TIFF else read_with_pillow(path, found)
        image = values.astype(np.float32, order="C")
    if not np.isfinite(values).all():
        raise ValueError(f"{path} holds NaN or Inf: fill those pixels first")
    if not np.isfinite(image).all() or (values.any() and not image.any()):
        raise ValueError(f"{path} holds values too large or too small for float32: rescale it")
    if image.ndim == 3 and (image == image[..., :1]).all():
        return image[..., 0]
    return image @ LUMA if grey and image.ndim == 3 else image


def check_output(path: str | Path, shape: tuple[int, ...]) -> None:
    """Refuse a path that `write_signal` could not write a signal of this shape to."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", *IMAGE_SUFFIXES):
        raise ValueError(f"cannot write {path}: end it in .npy, {', '.join(IMAGE_SUFFIXES)}")
    if suffix != ".npy" and not (len(shape) == 2 or shape[2:] == (3,)):
        raise ValueError(f"a signal of shape {shape} is not a picture: write it to a .npy file")


def display_range(image: np.ndarray) -> tuple[float, float]:
    """Black and white: 0 and 1, 255 or 65535 if the image fits one of those, else its extremes."""
    low, high = np.quantile(image, (0.005, 0.995))
    for peak in (1, 255, 65535):
        if low > -0.15 * peak and 0.1 * peak < high < 1.15 * peak:
            return 0.0, float(peak)
    return float(image.min()), float(image.max())


def write_signal(path: str | Path, signal: Any) -> tuple[float, float] | None:
    """Write atomically, and return the values shown as black and white if the file quantises.

    .npy and grey TIFF keep every value. Grey PNG has 16 bits, the rest 8. A complex picture is
    written as its magnitude.
    """
    signal, suffix = np.asarray(signal), Path(path).suffix.lower()
    check_output(path, signal.shape)
    with atomic_path(path) as scratch:
        if suffix == ".npy":
            with scratch.open("wb") as file:
                np.save(file, signal, allow_pickle=False)
            return None
        image = np.abs(signal) if np.iscomplexobj(signal) else signal
        if suffix in (".tif", ".tiff") and image.ndim == 2:
            Image.fromarray(image.astype(np.float32)).save(scratch)
            return None
        black, white = display_range(image)
        dtype = np.uint16 if suffix == ".png" and image.ndim == 2 else np.uint8
        levels = np.clip((image - black) / (white - black or 1), 0, 1) * np.iinfo(dtype).max
        options: dict[str, Any] = {"quality": 95} if suffix in (".jpg", ".jpeg") else {}
        Image.fromarray(levels.round().astype(dtype)).save(scratch, **options)
    return black, white
