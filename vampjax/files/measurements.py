"""Measurement files: y, its noise variance, and the arrays that define the operator.

No seed is stored, so a file rebuilds the same operator whatever JAX's random streams become.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from vampjax.archive import read_archive, write_archive
from vampjax.arguments import as_shape, check_variance
from vampjax.operators.base import Operator
from vampjax.operators.fijl import FIJL
from vampjax.operators.hadamard import Hadamard, padded_size

_FORMAT_VERSION = 1


class Measurement(NamedTuple):
    A: Operator
    y: np.ndarray
    noise_var: float | None


def save_measurement(path: str | Path, A: Operator, y: Any, noise_var: Any = None) -> None:
    """Store measurements taken with a `fijl` or `hadamard` operator."""
    header: dict[str, Any]
    if isinstance(A, FIJL):
        header, arrays = {"operator": "fijl"}, {"singular_values": A.singular_values}
    elif isinstance(A, Hadamard):
        header, arrays = {"operator": "hadamard", "binary": A.binary}, {"columns": A.columns}
    else:
        raise ValueError("A must come from fijl or hadamard: save your own matrix and y with NumPy")
    header |= {"shape": A.input_shape, "noise_var": None if noise_var is None else float(noise_var)}
    arrays |= {"y": y, "signs": A.signs, "rows": A.rows}
    _rebuild(header, {name: np.asarray(array) for name, array in arrays.items()})
    write_archive(path, "measurement", _FORMAT_VERSION, header, arrays)


def _indices(name: str, values: np.ndarray, count: int, limit: int) -> Any:
    is_valid = values.shape == (count,) and values.dtype.kind in "iu"
    if not (
        is_valid and values.min() >= 0 and values.max() < limit and len(np.unique(values)) == count
    ):
        raise ValueError(f"{name} must be {count} distinct indices below {limit}")
    return jnp.asarray(values, jnp.int32)


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Measurement:
    shape, y, signs = as_shape(header["shape"]), arrays["y"], arrays["signs"]
    size, count = math.prod(shape), arrays["rows"].size
    if y.shape != (count,) or not np.isfinite(y).all():
        raise ValueError(f"y must be {count} finite values; it has shape {y.shape}")
    if signs.shape != (size,) or not (np.abs(signs) == 1).all():
        raise ValueError(f"signs must be {size} values of ±1")
    if header["noise_var"] is not None:
        check_variance("noise_var", header["noise_var"])
    A: Operator
    if header["operator"] == "fijl":
        values, rows = arrays["singular_values"], _indices("rows", arrays["rows"], count, size)
        if values.shape != (count,) or values.dtype.kind != "f":
            raise ValueError(f"singular_values must be {count} real numbers")
        A = FIJL.from_arrays(shape, jnp.asarray(signs, jnp.int8), rows, jnp.asarray(values))
    elif header["operator"] == "hadamard":
        rows = _indices("rows", arrays["rows"], count, padded_size(size))
        columns = _indices("columns", arrays["columns"], size, padded_size(size))
        parts = jnp.asarray(signs, jnp.int8), columns, rows, bool(header["binary"])
        A = Hadamard(shape, (count,), False, False, *parts)
    else:
        raise ValueError(f"the operator {header['operator']!r} is unknown")
    return Measurement(A, y, header["noise_var"])


def load_measurement(path: str | Path) -> Measurement:
    """Read a file from `save_measurement` or `vampjax simulate`."""
    header, arrays = read_archive(path, "measurement", _FORMAT_VERSION)
    try:
        return _rebuild(header, arrays)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
