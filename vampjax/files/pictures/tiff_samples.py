"""Unpack a TIFF page's samples, with Pillow's codecs where tifffile has none."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from vampjax.archive import Refusal
from vampjax.files.formats import check_length
from vampjax.files.pictures.pixels import ORIENTATION_TAG

_PHOTOMETRIC_TAG = 262
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)


def _photometric(page: Any) -> int:
    # tifffile takes a missing tag for min-is-white, which only suits a fax.
    if _PHOTOMETRIC_TAG in page.tags or page.bitspersample == 1:
        return page.photometric
    return PHOTOMETRIC.RGB if page.samplesperpixel >= 3 else PHOTOMETRIC.MINISBLACK


def _check_complete(path: Path, page: Any) -> None:
    ends = [start + n for start, n in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if page.compression == COMPRESSION.NONE and len(ends) == 1:
        # Some writers overstate the length of a single strip.
        ends = [min(ends[0], page.dataoffsets[0] + page.nbytes)]
    check_length(path, max(ends))
    # tifffile would fill the missing parts with zeros.
    if len(ends) < math.prod(page.chunked):
        raise ValueError("it lists too few strips or tiles")


def _with_tifffile(page: Any) -> tuple[np.ndarray, int]:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise NotImplementedError
    if page.predictor not in tifffile.TIFF.UNPREDICTORS or page.photometric == PHOTOMETRIC.CIELAB:
        raise NotImplementedError
    planes = page.asarray(squeeze=False)[:, 0]
    samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    is_converted = page.compression in _JPEG and len(planes) == 1 and samples.shape[2] == 3
    if is_converted and page.photometric == PHOTOMETRIC.YCBCR:
        return samples, PHOTOMETRIC.RGB
    return samples, _photometric(page)


def _pillow_is_exact(page: Any) -> bool:
    """Pillow cuts deep colour to 8 bits, and swaps the bytes of some big-endian types."""
    if page.dtype is None or isinstance(page.bitspersample, tuple):
        return False
    if page.dtype.itemsize == 1:
        return True
    return page.samplesperpixel == 1 and (page.parent.byteorder == "<" or page.dtype == np.uint16)


def _plain_copy(path: Path, page: Any) -> io.BytesIO:
    """The file with `page` first, and without the tags that Pillow applies only to some types."""
    copy, layout = io.BytesIO(path.read_bytes()), page.parent.tiff
    copy.seek(layout.offsetsize)
    copy.write(
        page.offset.to_bytes(layout.offsetsize, "little" if layout.byteorder == "<" else "big")
    )
    copy.seek(0)
    with tifffile.TiffFile(copy, is_ome=False) as file:
        tags = file.pages.first.tags
        if ORIENTATION_TAG in tags:
            tags[ORIENTATION_TAG].overwrite(1)
        if tags.valueof(_PHOTOMETRIC_TAG) == PHOTOMETRIC.MINISWHITE:
            tags[_PHOTOMETRIC_TAG].overwrite(PHOTOMETRIC.MINISBLACK.value)
    return copy


def _with_pillow(path: Path, page: Any) -> tuple[np.ndarray, int]:
    with Image.open(_plain_copy(path, page), formats=["TIFF"]) as image:
        if page.photometric in (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB):
            return np.asarray(image.convert("RGB")), PHOTOMETRIC.RGB
        samples = np.atleast_3d(np.asarray(image))
        if image.mode == "L" and page.bitspersample < 8:
            samples = samples // (255 // (2**page.bitspersample - 1))
    # Pillow, too, takes a missing tag for min-is-white, and has inverted 8 bits or fewer.
    if _PHOTOMETRIC_TAG not in page.tags and page.bitspersample <= 8:
        samples = 2**page.bitspersample - 1 - samples
    return samples.astype(page.dtype), _photometric(page)


def read_samples(path: Path, page: Any) -> tuple[np.ndarray, int]:
    """Samples of shape (height, width, channels), and the colour space that they are in."""
    _check_complete(path, page)
    try:
        return _with_tifffile(page)
    except (NotImplementedError, ImportError) as error:
        try:
            if _pillow_is_exact(page):
                return _with_pillow(path, page)
        except Image.UnidentifiedImageError:
            pass
        compression, photometric = (
            getattr(code, "name", code) for code in (page.compression, page.photometric)
        )
        raise Refusal(
            f"{path} has {page.bitspersample}-bit {photometric} samples with compression "
            f"{compression}, for which no decoder is installed: pip install imagecodecs, "
            "or save it as plain grey or RGB"
        ) from error
