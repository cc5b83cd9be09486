"""What a file's bytes say it is, so that a failure to read it gets its true cause."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from vampjax.archive import Refusal, decoding, truncated

NPY, ZIP = "a NumPy .npy file", "a zip archive, as .npz and .xlsx are"
MATLAB, HDF5, OCTAVE = "a MATLAB .mat file", "an HDF5 file", "in Octave's text format"
PNG, TIFF, JPEG = "a PNG image", "a TIFF image", "a JPEG image"
BMP, GIF, WEBP = "a BMP image", "a GIF image", "a WebP image"
TEXT = "text"
_SIGNATURES = {
    NPY: rb"\x93NUMPY",
    ZIP: rb"PK(\x03\x04|\x05\x06)",
    HDF5: rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n|MATLAB 7\.3 MAT-file",
    MATLAB: rb"MATLAB 5\.0 MAT-file|.{124}(\x00\x01IM|\x01\x00MI)",
    OCTAVE: rb"(# Created by Octave[^\n]*\n)?# name: [^\n]*\n# type: ",
    PNG: rb"\x89PNG",
    TIFF: rb"II[*+]\x00|MM\x00[*+]",
    JPEG: rb"\xff\xd8\xff",
    BMP: rb"BM.{4}\x00{4}",
    GIF: rb"GIF8[79]a",
    WEBP: rb"RIFF.{4}WEBP",
    "in Octave's binary format": rb"Octave-1-[LB]",
    "a Matrix Market file": rb"%%MatrixMarket",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "compressed with gzip": rb"\x1f\x8b",
    "an old Office file, as .xls is": rb"\xd0\xcf\x11\xe0",
    "a PDF document": rb"%PDF-",
    "a DICOM file": rb".{128}DICM",
    "a Git LFS pointer": rb"version https://git-lfs",
    "a web page": rb"(?i)\s*<(!doctype html|html)",
    TEXT: rb"[^\x00-\x08\x0e-\x19\x1c-\x1f]+\Z",
}
_HEAD_BYTES = 4096


def identify(path: Path) -> str | None:
    """The format, in words that follow "the file is", or None if it has no known mark."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, head, re.S)), None)


def wrong_format(path: Path, found: str, expected: str) -> Refusal:
    remedy = "save it with save -v7" if "Octave" in found else "correct its ending, or convert it"
    return Refusal(f"{path} is {found}, not {expected}: {remedy}")


@contextlib.contextmanager
def reading(path: Path, expected: str, *formats: str) -> Iterator[str | None]:
    """Like `decoding`, but name a format other than `formats`. Yields the format found."""
    found = identify(path)
    if found is not None and found not in formats:
        raise wrong_format(path, found, expected)
    with decoding(path, expected):
        yield found


def check_length(path: Path, needed: int) -> None:
    if path.stat().st_size < needed:
        raise truncated(path)
