"""BART's pair of files: NAME.hdr gives the sides, and NAME.cfl the values, column-major."""

import math
import re
from pathlib import Path

import numpy as np

from vampjax.archive import Refusal, check_size, decoding
from vampjax.files.formats import check_length

_VALUE = np.dtype("<c8")


def cfl_pair(path: Path) -> tuple[Path, Path]:
    """The files of the header and of the values, given either."""

    def sibling(suffix: str) -> Path:
        forms = [path.with_suffix(form) for form in (suffix, suffix.upper())]
        return next(filter(Path.exists, forms), forms[0])

    return sibling(".hdr"), sibling(".cfl")


def _shape(header: Path) -> list[int]:
    with header.open(encoding="utf-8-sig", errors="replace") as file:
        text = file.read(2**16)
    found = re.search(r"^# *Dimensions\s*\n([ \t]*\d+(?:[ \t]+\d+)*)[ \t]*$", text, re.M)
    if found is None:
        raise Refusal(f"{header} is not a BART header: it has no sides under '# Dimensions'")
    shape = [int(side) for side in found[1].split()]
    # BART pads every shape to 16 axes.
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return shape


def read_cfl(path: Path) -> np.ndarray:
    header, values = cfl_pair(path)
    length = values.stat().st_size
    if not header.exists():
        raise Refusal(f"{values} needs {header.name} beside it, which gives its shape")
    shape = _shape(header)
    needed = math.prod(shape) * _VALUE.itemsize
    check_length(values, needed)
    if length > needed:
        raise Refusal(
            f"{values} holds more than the {'×'.join(map(str, shape))} values that "
            f"{header.name} gives: check that they belong together"
        )
    check_size(values, needed)
    with decoding(values, "a BART file"):
        return np.fromfile(values, _VALUE).reshape(shape, order="F")
