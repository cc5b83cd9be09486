"""Images as people save them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from vampjax.archive import Refusal, atomic_path, decoding

MAX_PIXELS = 2**26
IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_ORIENTATION = 0x0112
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _deep_colour(path: Path) -> np.ndarray:
    """Decode what Pillow cannot, or would cut to 8 bits: 16-bit and float colour, and float64."""
    try:
        import imagecodecs
    except ImportError as error:
        raise Refusal(
            "is damaged, or has 16-bit or float colour, which needs: pip install imagecodecs"
        ) from error
    data = path.read_bytes()
    pixels = (imagecodecs.tiff_decode if data[:4] in _TIFF_MAGIC else imagecodecs.png_decode)(data)
    is_planar = pixels.ndim == 3 and pixels.shape[0] <= 4 < pixels.shape[2]
    return np.moveaxis(pixels, 0, -1) if is_planar else pixels


def _has_deep_colour(image: Any) -> bool:
    if image.format == "TIFF":
        return len(image.getbands()) > 1 and np.max(image.tag_v2.get(258, 8)) > 8
    return image.format == "PNG" and image.mode[:3] == "RGB" and ";16" in str(image.tile[0].args)


def _decode(path: Path) -> np.ndarray:
    try:
        image = Image.open(path)
    except Image.UnidentifiedImageError:
        with path.open("rb") as file:
            if file.read(4) not in _TIFF_MAGIC:
                raise
        return _deep_colour(path)
    with image:
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        # The extra frames of a camera's MPO file are previews.
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise Refusal("holds several frames: save the one you want as its own file")
        if _has_deep_colour(image):
            pixels = _deep_colour(path)
            # TIFF and PNG decoders disagree on who applies the tag, so do not guess.
            if image.getexif().get(_ORIENTATION, 1) != 1:
                raise Refusal("has 16-bit colour and a rotation tag: save it upright")
            return pixels
        upright = ImageOps.exif_transpose(image)
        if upright.mode == "I" and image.format in ("PPM", "PNG"):
            return np.asarray(upright).astype(np.uint16)
        if upright.mode[0] in "IF":
            return np.asarray(upright)
        return np.asarray(upright.convert("RGBA" if upright.has_transparency_data else "RGB"))


def _to_signal(pixels: np.ndarray) -> np.ndarray:
    is_scaled = pixels.dtype.kind == "u" and pixels.itemsize <= 2
    image = pixels.astype(np.float32) / (np.iinfo(pixels.dtype).max if is_scaled else 1)
    if not np.isfinite(image).all():
        raise Refusal("holds NaN or Inf: fill those pixels first")
    if image.ndim == 2:
        return image
    if image.ndim != 3 or image.shape[2] > 4:
        raise Refusal(f"has shape {image.shape}, which is neither grey nor colour")
    if image.shape[2] in (2, 4):
        if (image[..., -1] != 1).any():
            raise Refusal("has transparent pixels, whose value is ambiguous: flatten it first")
        image = image[..., :-1]
    return image[..., 0] if (image == image[..., :1]).all() else image


def read_image(path: str | Path, *, grey: bool = False) -> np.ndarray:
    """Return an upright float32 image of shape (height, width), or (height, width, 3) if coloured.

    8-bit and 16-bit values are scaled to [0, 1]; other types keep their values.
    """
    path = Path(path)
    with decoding(path, "an image"), warnings.catch_warnings(action="ignore"):
        try:
            image = _to_signal(_decode(path))
        except Refusal as refusal:
            raise Refusal(f"{path} {refusal}") from refusal
        except Image.DecompressionBombError as error:
            raise Refusal(f"{path} is over the limit of {MAX_PIXELS:,} pixels: crop it") from error
    return image @ _LUMA if grey and image.ndim == 3 else image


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
