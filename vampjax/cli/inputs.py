"""Read what the user names as y, x or the truth, from a picture or an array alike."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vampjax.cli.common import sides
from vampjax.files import read_array, read_image
from vampjax.files.arrays import is_array_file
from vampjax.files.images import LUMA


def check_range(source: str | Path, values: np.ndarray) -> None:
    """Refuse values that the solve's precision would turn to Inf, or all to 0."""
    if values.dtype.kind not in "fc" or values.size == 0:
        return
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    peak = max(max(float(part.max()), -float(part.min())) for part in parts)
    if peak and not float(limits.tiny) <= peak <= float(limits.max):
        raise ValueError(
            f"{source} peaks at {peak:.3g}, outside {limits.dtype}'s range: rescale it"
        )


def _read(source: str, default: str) -> np.ndarray:
    if not is_array_file(source):
        return read_image(source)
    values = read_array(source, default=default)
    check_range(source, values)
    return values


def _as_floats(values: np.ndarray) -> np.ndarray:
    # BART stores real values as complex.
    values = values if np.iscomplexobj(values) and values.imag.any() else values.real
    return values.astype(np.result_type(values, np.float32))


def read_values(source: str, default: str) -> np.ndarray:
    """A picture or an array, without the axes of length 1 that MATLAB, BART and tables add."""
    values = _read(source, default)
    return np.atleast_1d(values.squeeze()) if is_array_file(source) else values


def read_real(source: str, default: str) -> np.ndarray:
    """A picture or an array of real numbers, with all its axes."""
    values = _as_floats(_read(source, default))
    if np.iscomplexobj(values):
        raise ValueError(f"{source} is complex, but here {default} must be real")
    return values


def read_signal(source: str, *, grey: bool = False) -> np.ndarray:
    values = _as_floats(read_values(source, "x"))
    return values @ LUMA if grey and values.shape[2:] == (3,) else values


def read_truth(source: str, shape: tuple[int, ...], order: Any) -> np.ndarray:
    """The truth in the signal's shape. A flat one is taken to be in `order`, as A's columns are."""
    long_sides = tuple(side for side in shape if side > 1)
    truth = read_signal(source, grey=len(long_sides) < 3)
    found = tuple(side for side in truth.shape if side > 1)
    if found == long_sides or (order and found == (math.prod(shape),)):
        return truth.reshape(shape, order=order or "C")
    remedy = "transpose it" if found == long_sides[::-1] else "check that they belong together"
    if order and sorted(found) == sorted(long_sides):
        remedy = f"try --shape {' '.join(map(str, found))}"
    raise ValueError(
        f"--truth {source} is {sides(truth.shape)} but the signal is {sides(shape)}: {remedy}"
    )
