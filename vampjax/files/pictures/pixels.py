"""The rules that hold for the pixels of every format."""

from pathlib import Path
from typing import Any

import numpy as np

from vampjax.archive import Refusal

MAX_PIXELS = 2**26
ORIENTATION_TAG = 0x0112


def too_many_pixels(path: Path) -> Refusal:
    return Refusal(f"{path} is over the limit of {MAX_PIXELS:,} pixels: crop it")


def check_pixel_count(path: Path, height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise too_many_pixels(path)


def check_one_frame(path: Path, frames: int) -> None:
    if frames > 1:
        raise Refusal(f"{path} holds several frames: save the one you want as its own file")


def check_opaque(path: Path, is_opaque: Any) -> None:
    if not np.all(is_opaque):
        raise Refusal(f"{path} has transparent pixels, whose value is ambiguous: flatten it first")


def scaled(samples: np.ndarray, bits: int | None = None) -> np.ndarray:
    """Bring unsigned samples of up to 16 bits to [0, 1]. Other types keep their values."""
    if samples.dtype.kind not in "bu" or samples.itemsize > 2:
        return samples
    return samples.astype(np.float32) / (2 ** (bits or 8 * samples.itemsize) - 1)


def upright(image: np.ndarray, orientation: Any) -> np.ndarray:
    """Apply the orientation tag that TIFF and EXIF share. A value outside 2–8 means upright."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        image = image[:, ::-1]
    return image[::-1] if orientation in (3, 4, 7, 8) else image
