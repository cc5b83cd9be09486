"""A user's own y and A, from .npy, .npz, .mat or CSV."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from vampjax.archive import Refusal, check_size, decoding, read_npz
from vampjax.files.matlab import read_mat
from vampjax.files.tables import read_table

_MAX_SIDE = 2**28


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """Separate "data.mat:name" into the file and the variable."""
    file, _, name = str(source).rpartition(":")
    is_named = Path(file).suffix.lower() in (".mat", ".npz") and not Path(source).exists()
    return (Path(file), name) if is_named else (Path(source), None)


def _choose(path: Path, name: str | None, usual: str, shapes: dict[str, tuple[int, ...]]) -> str:
    """The variable asked for, else the one with the usual name, else the only one that fits."""
    if name is None and usual in shapes:
        return usual
    long_axes = 2 if usual == "A" else 1
    fitting = [key for key, shape in shapes.items() if sum(n > 1 for n in shape) == long_axes]
    if name is None and len(fitting if len(shapes) > 1 else shapes) == 1:
        return (fitting or list(shapes))[0]
    if name is not None and name in shapes:
        return name
    listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items()) or "no numeric array"
    raise Refusal(f"{path} holds {listing}. Name the one that is {usual}, as {path}:NAME")


def _read_npy(path: Path) -> np.ndarray:
    check_size(path, path.stat().st_size)
    with decoding(path, "an .npy of numbers"):
        # Mapping checks the header against the file's length before anything is allocated.
        return np.array(np.lib.format.open_memmap(path, mode="r"))


def _read(source: str | Path, usual: str) -> Any:
    path, name = split_source(source)
    choose, suffix = functools.partial(_choose, path, name, usual), path.suffix.lower()
    values: Any
    if suffix == ".npy":
        values = _read_npy(path)
    elif suffix == ".npz":
        arrays = read_npz(path)
        if {"format", "shape", "data"} <= arrays.keys():
            with decoding(path, "a SciPy sparse matrix"):
                values = scipy.sparse.load_npz(path)
        else:
            values = arrays[choose({key: array.shape for key, array in arrays.items()})]
    elif suffix == ".mat":
        values = read_mat(path, choose)
    elif suffix in (".csv", ".tsv", ".txt"):
        values = read_table(path)
    else:
        raise ValueError(
            f"cannot read {usual} from {path}: use .npy, .npz, .mat, .csv, .tsv or .txt"
        )

    if values.dtype.kind not in "biufc" or 0 in values.shape:
        raise ValueError(f"{source} holds no numbers for {usual} (type {values.dtype})")
    if max(values.shape, default=0) > _MAX_SIDE:
        raise ValueError(f"{source} has shape {values.shape}; the limit is {_MAX_SIDE:,} per side")
    if scipy.sparse.issparse(values):
        with decoding(path, "a valid sparse matrix"):
            if hasattr(values, "check_format"):
                values.check_format()
            values = values.tocsc()
    if not np.isfinite(values.data if scipy.sparse.issparse(values) else values).all():
        raise ValueError(f"{source} holds NaN or Inf: drop those measurements from y and A")
    return values


def read_vector(source: str | Path) -> np.ndarray:
    """A row or column of measurements. "file.mat:name" picks a variable; the default is `y`."""
    values = _read(source, "y")
    if sum(side > 1 for side in values.shape) > 1:
        raise ValueError(
            f"{source} has shape {values.shape} but y must be one row or one column: "
            "remove any index column, and write decimals with a point"
        )
    return np.ravel(values.toarray() if scipy.sparse.issparse(values) else values)


def read_matrix(source: str | Path) -> Any:
    """A dense or sparse M×N matrix. "file.mat:name" picks a variable; the default is `A`."""
    values = _read(source, "A")
    if values.ndim != 2:
        raise ValueError(f"{source} has shape {values.shape} but A must be an M×N matrix")
    return values
