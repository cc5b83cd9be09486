"""A user's own y, A and x, from whichever kind of file holds them."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from vampjax.archive import check_size, decoding
from vampjax.files import formats
from vampjax.files.bart import cfl_pair, read_cfl
from vampjax.files.hdf5 import is_matlab, read_hdf5
from vampjax.files.matlab import read_mat
from vampjax.files.numpy_files import read_npy, read_npz_variable
from vampjax.files.tables import read_table
from vampjax.files.variables import Request

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_BART_SUFFIXES = (".cfl", ".hdr")
_READERS_OF_ONE = {
    ".npy": read_npy,
    **dict.fromkeys(_TABLE_SUFFIXES, read_table),
    **dict.fromkeys(_BART_SUFFIXES, read_cfl),
}
_READERS_BY_NAME = {
    ".npz": read_npz_variable,
    ".mat": read_mat,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}
ARRAY_SUFFIXES = (*_READERS_OF_ONE, *_READERS_BY_NAME)
_MAX_SIDE = 2**28


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """Separate "data.mat:name" into the file and the variable."""
    text = str(source)
    if os.path.exists(text):
        return Path(text), None
    # BART's own commands name a pair of files without an ending.
    if os.path.isfile(f"{text}.cfl"):
        return Path(f"{text}.cfl"), None
    splits = [(text[:i], text[i + 1 :]) for i, mark in enumerate(text) if mark == ":"]
    existing = [split for split in splits if os.path.isfile(split[0])]
    likely = [split for split in splits if Path(split[0]).suffix.lower() in _READERS_BY_NAME]
    file, name = (existing or likely or [(text, "")])[-1]
    return Path(file), name or None


def source_files(source: str | Path) -> tuple[Path, ...]:
    """Every file that reading `source` opens."""
    path = split_source(source)[0]
    return cfl_pair(path) if path.suffix.lower() in _BART_SUFFIXES else (path,)


def is_array_file(source: str | Path) -> bool:
    path = split_source(source)[0]
    return path.suffix.lower() in ARRAY_SUFFIXES or formats.identify(path) == formats.HDF5


def is_table(source: str | Path) -> bool:
    return split_source(source)[0].suffix.lower() in _TABLE_SUFFIXES


def is_column_major(source: str | Path) -> bool:
    """Whether the program that wrote `source` flattens by columns, as MATLAB and BART do."""
    path = split_source(source)[0]
    return path.suffix.lower() in _BART_SUFFIXES or is_matlab(path)


def _load(source: str | Path, usual: str) -> Any:
    path, name = split_source(source)
    suffix = path.suffix.lower()
    if not is_array_file(source):
        raise ValueError(f"cannot read {usual} from {path}: use {', '.join(ARRAY_SUFFIXES)}")
    if suffix not in _READERS_OF_ONE:
        return _READERS_BY_NAME.get(suffix, read_hdf5)(Request(path, name, usual))
    if name is not None:
        raise ValueError(f"{path} holds one array and no names: leave out :{name}")
    return _READERS_OF_ONE[suffix](path)


def _read(source: str | Path, usual: str) -> Any:
    values = _load(source, usual)
    if values.dtype.kind not in "biufc" or 0 in values.shape:
        raise ValueError(f"{source} holds no numbers for {usual} (type {values.dtype})")
    if max(values.shape, default=0) > _MAX_SIDE:
        raise ValueError(f"{source} has shape {values.shape}; the limit is {_MAX_SIDE:,} per side")
    if scipy.sparse.issparse(values):
        with decoding(split_source(source)[0], "a valid sparse matrix"):
            if hasattr(values, "check_format"):
                values.check_format()
            values = values.tocsc() if values.ndim == 2 else values.tocoo()
    if not np.isfinite(values.data if scipy.sparse.issparse(values) else values).all():
        remedy = "drop those measurements from y and A" if usual in ("y", "A") else "fill them in"
        raise ValueError(f"{source} holds NaN or Inf: {remedy}")
    # JAX takes only the machine's own byte order.
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def read_array(source: str | Path, *, default: str = "y") -> np.ndarray:
    """A dense array of any shape. "file.h5:name" picks a variable, and otherwise `default` does."""
    values = _read(source, default)
    if scipy.sparse.issparse(values):
        check_size(source, math.prod(values.shape) * values.dtype.itemsize)
        return values.toarray()
    return values


def read_vector(source: str | Path) -> np.ndarray:
    """A row or column of measurements. "file.mat:name" picks a variable; the default is `y`."""
    values = read_array(source)
    if sum(side > 1 for side in values.shape) > 1:
        remedy = "read_array keeps any shape"
        if is_table(source) and values.shape[1] == 2:
            remedy = "remove any index column, and write decimals with a point"
        raise ValueError(
            f"{source} has shape {values.shape} but a vector is one row or one column: {remedy}"
        )
    return np.ravel(values)


def read_matrix(source: str | Path) -> Any:
    """A dense or sparse M×N matrix. "file.mat:name" picks a variable; the default is `A`."""
    values = _read(source, "A")
    if values.ndim != 2:
        raise ValueError(f"{source} has shape {values.shape} but A must be an M×N matrix")
    return values
