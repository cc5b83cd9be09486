"""TIFF: which page is the picture, and what its samples mean."""

import itertools
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from vampjax.archive import Refusal, check_size
from vampjax.files.formats import check_length
from vampjax.files.pictures import pixels
from vampjax.files.pictures.tiff_samples import read_samples

_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
# Tags without which the samples would be misread: their depth, place, palette and type.
_VITAL_TAGS = (258, 273, 279, 320, 324, 325, 338, 339, 347)
_MAX_PAGES = 64


def _check_directories(path: Path) -> None:
    """Refuse a file that ends within its pages' tags, which tifffile would skip and go on."""
    with path.open("rb") as file:

        def read(layout: str) -> tuple[int, ...]:
            check_length(path, file.tell() + struct.calcsize(order + layout))
            return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

        order = "<" if file.read(2) == b"II" else ">"
        count, pointer = ("Q", "Q") if read("H") == (43,) else ("H", "I")
        file.seek(struct.calcsize(pointer))
        for _ in range(_MAX_PAGES):
            (offset,) = read(pointer)
            if offset == 0:
                return
            check_length(path, offset)
            file.seek(offset)
            for _ in range(*read(count)):
                tag, kind, length, place = read(f"HH{pointer}{pointer}")
                if tag in _VITAL_TAGS:
                    size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS[kind])
                    check_length(path, place + size if size > struct.calcsize(pointer) else 0)


def _picture_page(path: Path, file: tifffile.TiffFile) -> Any:
    pages: list[Any] = list(itertools.islice(file.pages, _MAX_PAGES))
    # Cameras put a thumbnail first, and the picture under it.
    pages += [child for page in pages if page.is_reduced for child in page.pages or ()]
    masks = [page for page in pages if page.is_mask and not page.is_reduced]
    frames = [page for page in pages if not (page.is_reduced or page.is_mask)]
    pixels.check_one_frame(path, len(frames))
    page = frames[0] if frames else max(pages, key=lambda page: page.size)
    for part in (page, *masks):
        pixels.check_pixel_count(path, part.imagelength, part.imagewidth)
        check_size(path, part.nbytes)
    pixels.check_one_frame(path, page.imagedepth)
    # ImageJ and others store a stack as one page, and the frame count in its description.
    if file.is_imagej or file.is_shaped or file.is_stk:
        pixels.check_one_frame(path, file.series[0].size // page.size)
    for mask in masks:
        pixels.check_opaque(path, mask.asarray())
    return page


def _without_extras(path: Path, page: Any, samples: np.ndarray, channels: int) -> np.ndarray:
    extras = np.moveaxis(samples[..., channels:], -1, 0)
    for extra, meaning in itertools.zip_longest(extras, page.extrasamples[: len(extras)]):
        is_alpha = meaning in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
        if is_alpha or (meaning is None and channels == 3):
            is_signed = extra.dtype.kind == "i"
            full = 1 if extra.dtype.kind == "f" else 2 ** (_bits(page) - is_signed) - 1
            pixels.check_opaque(path, extra == full)
        elif channels == 1 and extra.min() != extra.max():
            raise Refusal(
                f"{path} holds {samples.shape[2]} channels that are not marked as colour: "
                "save it as RGB, or the one you want as its own file"
            )
    return samples[..., :channels]


def _bits(page: Any) -> int:
    # tifffile stretches channels of unequal depth to 8 bits.
    return 8 if isinstance(page.bitspersample, tuple) else page.bitspersample


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Entries should fill 16 bits, but some writers put 8 in the low or the high byte."""
    white = 255 if colormap.max() < 256 else 65535 if (colormap % 256).any() else 255 * 256
    return colormap.T.astype(np.float32) / white


def _rationals(page: Any, tag: str, default: tuple[float, ...]) -> np.ndarray:
    pairs = page.tags.valueof(tag)
    return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])


def _ycbcr_to_rgb(page: Any, samples: np.ndarray) -> np.ndarray:
    """As section 21 of the TIFF 6.0 specification."""
    top, middle = 2 ** _bits(page) - 1, 2 ** (_bits(page) - 1)
    weights = _rationals(page, "YCbCrCoefficients", (0.299, 0.587, 0.114))
    levels = _rationals(page, "ReferenceBlackWhite", (0, top, middle, top, middle, top))
    spans = np.array([top, middle - 1, middle - 1]) / top / (levels[1::2] - levels[::2])
    luma, cb, cr = np.moveaxis((samples - levels[::2]) * spans, -1, 0)
    red, blue = luma + cr * (2 - 2 * weights[0]), luma + cb * (2 - 2 * weights[2])
    green = (luma - weights[0] * red - weights[2] * blue) / weights[1]
    return np.stack([red, green, blue], -1).clip(0, 1)


def _values(path: Path, page: Any, samples: np.ndarray, photometric: int) -> np.ndarray:
    name = getattr(photometric, "name", photometric)
    if photometric == PHOTOMETRIC.YCBCR and samples.shape[2] == 1:
        photometric = PHOTOMETRIC.MINISBLACK
    if photometric not in _CHANNELS or samples.shape[2] < _CHANNELS[PHOTOMETRIC(photometric)]:
        raise Refusal(f"{path} has the colour space {name}: save it as grey or RGB")
    samples = _without_extras(path, page, samples, _CHANNELS[PHOTOMETRIC(photometric)])
    if photometric == PHOTOMETRIC.PALETTE:
        return _palette(page.colormap)[samples[..., 0]]
    values = pixels.scaled(samples, _bits(page))
    if photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA):
        return values
    if values is samples:
        raise Refusal(
            f"{path} has the colour space {name}, but {samples.dtype} samples have no agreed "
            "full scale: save it as min-is-black grey or RGB"
        )
    if photometric == PHOTOMETRIC.YCBCR:
        return _ycbcr_to_rgb(page, samples)
    if photometric == PHOTOMETRIC.SEPARATED:
        return (1 - values[..., :3]) * (1 - values[..., 3:])
    return 1 - values


def read_tiff(path: Path) -> np.ndarray:
    _check_directories(path)
    # OME metadata could lead on to other files.
    with tifffile.TiffFile(path, is_ome=False) as file:
        page = _picture_page(path, file)
        if page.dtype is not None and page.dtype.kind == "c":
            raise Refusal(f"{path} holds complex values, which are not a picture: save it as .npy")
        values = _values(path, page, *read_samples(path, page))
        return pixels.upright(values, page.tags.valueof(pixels.ORIENTATION_TAG))
