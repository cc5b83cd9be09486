"""Every kind of TIFF and PNG gives the values that were written, or a refusal by name."""

import io
import itertools
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from vampjax.files import read_image
from vampjax.files.pictures import pixels, tiff_samples

RNG = np.random.default_rng(0)
GREY = RNG.integers(256, size=(18, 21), dtype=np.uint8)
COLOUR = RNG.integers(256, size=(18, 21, 3), dtype=np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture.tif"


@pytest.fixture(params=["tifffile", "pillow"])
def decoder(request, monkeypatch):
    """Without imagecodecs, tifffile cannot unpack LZW, JPEG, fax or odd bit depths."""

    def lacks_codec(page):
        raise NotImplementedError

    if request.param == "pillow":
        monkeypatch.setattr(tiff_samples, "_with_tifffile", lacks_codec)
    return request.param


def orientation_tag(value):
    return [(274, "H", 1, value, True)]


def samples_and_values(dtype, shape):
    if dtype[0] == "f":
        samples = RNG.standard_normal(shape).astype(dtype)
        return samples, samples
    limits = np.iinfo(dtype)
    samples = RNG.integers(max(limits.min, -(2**40)), min(limits.max, 2**40), shape, dtype)
    return samples, samples / limits.max if dtype in ("u1", "u2") else samples


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "f2", "f4", "f8"])
def test_every_sample_type_byte_order_and_layout(path, dtype, decoder):
    layouts = (
        {},
        {"tile": (16, 16), "compression": "zlib"},
        {"compression": "lzw", "predictor": True},
    )
    for order, layout, planar in itertools.product("<>", layouts, (None, "contig", "separate")):
        samples, values = samples_and_values(dtype, COLOUR.shape if planar else GREY.shape)
        if dtype == "u8" and "predictor" in layout:
            continue
        stored = np.moveaxis(samples, -1, 0) if planar == "separate" else samples
        kind = {"photometric": "rgb", "planarconfig": planar} if planar else {}
        tifffile.imwrite(path, stored, byteorder=order, **layout, **kind)
        try:
            assert_allclose(read_image(path), values, rtol=1e-6)
        except ValueError as error:
            is_common = dtype == "u1" or (not planar and dtype + order in ("u2<", "u2>", "f4<"))
            if decoder == "tifffile" or is_common or "imagecodecs" not in str(error):
                raise


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation(tmp_path, orientation, decoder):
    stored = Image.fromarray(GREY)
    stored.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(stored)) / 255
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=orientation_tag(orientation))
    stored.save(tmp_path / "a.png", exif=stored.getexif())
    for name in ("a.tif", "a.png"):
        assert_allclose(read_image(tmp_path / name), expected, atol=1e-6)


def packed(samples, bits):
    rows = (samples[..., None] >> np.arange(bits)[::-1] & 1).reshape(len(samples), -1)
    return np.packbits(rows.astype(np.uint8), axis=1)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 12, 16])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_every_bit_depth_in_both_polarities(path, bits, photometric, decoder):
    samples = RNG.integers(2**bits, size=GREY.shape)
    data = samples.astype("<u2").view("u1") if bits == 16 else packed(samples, bits)
    tifffile.imwrite(path, data, photometric=photometric, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(GREY.shape[1])
        file.pages[0].tags["BitsPerSample"].overwrite(bits)
    values = samples / (2**bits - 1)
    assert_allclose(read_image(path), values if "black" in photometric else 1 - values, atol=1e-6)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        ("1", "group4"),
        ("1", "group3"),
        ("P", "tiff_lzw"),
        ("LA", "tiff_lzw"),
        ("RGBA", "packbits"),
        ("RGBX", "raw"),
        ("CMYK", "tiff_lzw"),
        ("YCbCr", "tiff_lzw"),
        ("YCbCr", "jpeg"),
        ("RGB", "jpeg"),
        ("L", "jpeg"),
        ("LAB", "raw"),
    ],
)
def test_colour_spaces_and_codecs(path, mode, compression, decoder):
    smooth = Image.fromarray(COLOUR[:2, :2]).resize((64, 48), Image.Resampling.BILINEAR)
    image = smooth.convert(mode)
    image.save(path, compression=compression)
    error = 0.06 if compression == "jpeg" else 0.012 if mode == "YCbCr" else 1e-6
    found = np.atleast_3d(read_image(path))
    assert np.abs(found - np.asarray(image.convert("RGB")) / 255).max() < error


def test_a_palette_keeps_16_bits(path):
    colormap = RNG.integers(2**16, size=(3, 256), dtype=np.uint16)
    tifffile.imwrite(path, GREY, colormap=colormap)
    assert_allclose(read_image(path), colormap.T[GREY] / 65535, atol=1e-6)


@pytest.mark.parametrize("place", ["after", "before", "above"])
def test_a_thumbnail_is_not_a_frame(path, place, decoder):
    pages = [(GREY, {}), (COLOUR[::4, ::4], {"subfiletype": 1})]
    if place == "above":
        pages[1][1]["subifds"] = 1
    with tifffile.TiffWriter(path) as file:
        for samples, options in pages if place == "after" else pages[::-1]:
            file.write(samples, **options)
    assert_allclose(read_image(path), GREY / 255, atol=1e-6)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.ones((5, 18, 21)), {}, "several frames"),
        (np.ones((5, 18, 21), "f4"), {"imagej": True, "truncate": True}, "several frames"),
        (np.ones((5, 18, 21)), {"truncate": True}, "several frames"),
        (np.ones((5, 16, 16)), {"volumetric": True, "tile": (16, 16)}, "several frames"),
        (GREY * 1j, {}, "complex"),
        (GREY * 1e300, {}, "too large or too small"),
        (GREY * 1e-300, {}, "too large or too small"),
        (GREY * 1.0, {"photometric": "miniswhite"}, "MINISWHITE"),
        (COLOUR, {"photometric": "minisblack", "planarconfig": "contig"}, "3 channels"),
        (np.dstack([COLOUR, GREY]) / 255, {"photometric": "rgb"}, "transparent"),
    ],
)
def test_tiffs_that_are_not_one_picture_are_refused(path, samples, options, cause):
    tifffile.imwrite(path, samples, **options)
    with pytest.raises(ValueError, match=cause):
        read_image(path)


def png(samples, bits, key):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    rows = np.pad(packed(samples, bits), ((0, 0), (1, 0)))
    kind = 2 * (samples.ndim == 3)
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", *samples.shape[1::-1], bits, kind),
        b"tRNS" + np.asarray(key, ">u2").tobytes(),
        b"IDAT" + zlib.compress(rows.tobytes()),
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks))


@pytest.mark.parametrize(
    ("bits", "colour"), [*((b, ()) for b in (1, 2, 4, 8, 16)), (8, (3,)), (16, (3,))]
)
def test_a_transparent_value_counts_only_where_it_is_used(path, bits, colour):
    top = 2**bits - 1
    for value, other in ((1, 0), (0, top), (top, top - 1)):
        samples = np.full((3, 5, *colour), value)
        path.write_bytes(png(samples, bits, np.full(colour, other)))
        assert_allclose(read_image(path), value / top, rtol=1e-6)
        samples[1, 2] = other
        path.write_bytes(png(samples, bits, np.full(colour, other)))
        with pytest.raises(ValueError, match="transparent"):
            read_image(path)


def encoded(format, **options):
    buffer = io.BytesIO()
    Image.fromarray(COLOUR).save(buffer, format, **options)
    return buffer.getvalue()


def every_format():
    yield from map(encoded, ("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM", "TIFF"))
    yield encoded("TIFF", compression="tiff_lzw")
    yield imagecodecs.png_encode(COLOUR * np.uint16(257))
    for options in ({}, {"bigtiff": True, "byteorder": ">", "rowsperstrip": 4}):
        buffer = io.BytesIO()
        tifffile.imwrite(buffer, GREY / 255, **options)
        yield buffer.getvalue()


def test_the_pixel_limit_holds_for_every_format(path, monkeypatch):
    monkeypatch.setattr(pixels, "MAX_PIXELS", GREY.size - 1)
    for data in every_format():
        path.write_bytes(data)
        with pytest.raises(ValueError, match="over the limit"):
            read_image(path)


def test_a_cut_picture_is_called_truncated_unless_its_pixels_are_whole(path):
    for data in every_format():
        path.write_bytes(data)
        whole = read_image(path)
        for length in np.linspace(20, len(data) - 1, 12, dtype=int):
            path.write_bytes(data[:length])
            try:
                assert_array_equal(read_image(path), whole)
            except ValueError as error:
                if "is truncated" not in str(error):
                    raise


def test_a_damaged_picture_is_not_called_truncated(path):
    data = encoded("PNG")
    path.write_bytes(data[:60] + bytes(200) + data[260:])
    with pytest.raises(ValueError, match="is damaged") as refusal:
        read_image(path)
    assert "is truncated" not in str(refusal.value)


@pytest.mark.slow
def test_compressed_tiffs_are_read_without_imagecodecs(tmp_path):
    cases = {"lzw": (COLOUR, "tiff_lzw"), "fax": (GREY > 99, "group4"), "jpeg": (GREY, "jpeg")}
    cases |= {"float": (np.float32(GREY / 7), "tiff_lzw"), "zstd": (COLOUR, "zstd")}
    for name, (samples, compression) in cases.items():
        Image.fromarray(samples).save(tmp_path / f"{name}.tif", compression=compression)
    tifffile.imwrite(tmp_path / "predicted.tif", np.float32(GREY), compression="zlib", predictor=3)
    program = (
        "import sys; sys.modules['imagecodecs'] = None\n"
        "import numpy, vampjax.files\n"
        "for path in sys.argv[1:]: numpy.save(path, vampjax.files.read_image(path))"
    )
    paths = list(tmp_path.iterdir())
    subprocess.run([sys.executable, "-c", program, *paths], check=True)
    for path in paths:
        assert_allclose(np.load(f"{path}.npy"), read_image(path), atol=0.005)
