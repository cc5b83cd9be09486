"""PNG, JPEG and the other formats that Pillow opens."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vampjax.archive import Refusal, truncated
from vampjax.files import formats
from vampjax.files.pictures import pixels

_OPENED = (formats.PNG, formats.JPEG, formats.BMP, formats.GIF, formats.WEBP)
_PNG_GREY = 0


def _deep_png(path: Path) -> np.ndarray:
    """Decode 16-bit colour or alpha, which Pillow would cut to 8 bits."""
    try:
        import imagecodecs
    except ImportError as error:
        raise Refusal(f"{path} has 16-bit colour, which needs: pip install imagecodecs") from error
    return imagecodecs.png_decode(path.read_bytes())


def _samples(path: Path, image: Any) -> np.ndarray:
    """Grey or RGB samples, with alpha last if there is any."""
    if image.format == "PNG":
        with path.open("rb") as file:
            bits, colour_type = file.read(26)[24:]
        if colour_type == _PNG_GREY:
            grey = np.asarray(image if bits == 16 else image.convert("L"))
            grey = grey.astype(np.uint16 if bits == 16 else np.uint8)
            if (key := image.info.get("transparency")) is not None:
                # Pillow stretches shallow samples to 8 bits, but not always their key.
                stretch = np.iinfo(grey.dtype).max // (2**bits - 1)
                pixels.check_opaque(path, grey != (key & (2**bits - 1)) * stretch)
            return grey
        if bits == 16:
            return _deep_png(path)
    if image.format == "FITS" and image.mode != "L":
        raise Refusal(f"{path} is a FITS image of over 8 bits: save it as TIFF or .npy")
    if image.mode == "I" and image.format == "PPM":
        return np.asarray(image).astype(np.uint16)
    if image.mode[0] in "IF":
        return np.asarray(image)
    return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _decode(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        pixels.check_pixel_count(path, image.height, image.width)
        # The extra frames of a camera's MPO file are previews.
        pixels.check_one_frame(path, 1 if image.format == "MPO" else getattr(image, "n_frames", 1))
        values = pixels.scaled(_samples(path, image))
        orientation = image.getexif().get(pixels.ORIENTATION_TAG)
    if values.ndim == 3 and values.shape[2] in (2, 4):
        pixels.check_opaque(path, values[..., -1] == 1)
        values = values[..., :-1]
    return pixels.upright(values, orientation)


def _ends_early(path: Path, found: str | None, error: Exception) -> bool:
    if found not in _OPENED:
        return any(words in str(error) for words in ("truncated", "not enough", "not large enough"))
    data = path.read_bytes()
    if found == formats.BMP:
        return len(data) < int.from_bytes(data[2:6], "little")
    if found == formats.WEBP:
        return len(data) < int.from_bytes(data[4:8], "little") + 8
    if found == formats.JPEG:
        # The last scan must be followed by the end mark; a preview has marks of its own.
        return data.rfind(b"\xff\xd9") <= data.rfind(b"\xff\xda")
    return b"IEND" not in data if found == formats.PNG else not data.endswith(b"\0;")


def read_with_pillow(path: Path, found: str | None) -> np.ndarray:
    """`found` is what `formats.identify` says of the file."""
    try:
        return _decode(path)
    except Image.DecompressionBombError as error:
        raise pixels.too_many_pixels(path) from error
    except (Refusal, MemoryError):
        raise
    except Exception as error:
        if _ends_early(path, found, error):
            raise truncated(path) from error
        if isinstance(error, Image.UnidentifiedImageError) and found and found not in _OPENED:
            raise formats.wrong_format(path, found, "an image") from error
        raise
