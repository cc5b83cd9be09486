"""Numeric variables of MATLAB .mat files, including the HDF5-based version 7.3."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from vampjax.archive import Refusal, check_size, decoding

# Picks a name from the variables' shapes.
Chooser = Callable[[dict[str, tuple[int, ...]]], str]
_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _read_classic(path: Path, choose: Chooser) -> Any:
    found = {
        name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path) if kind in _NUMERIC
    }
    name = choose({name: shape for name, (shape, _) in found.items()})
    shape, kind = found[name]
    if kind not in ("sparse", "logical"):
        check_size(path, math.prod(shape) * np.dtype(kind).itemsize)
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _values(path: Path, dataset: Any) -> np.ndarray:
    check_size(path, dataset.size * dataset.dtype.itemsize)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _read_hdf5(path: Path, choose: Chooser) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise Refusal(f"{path} is a version 7.3 file, which needs: pip install h5py") from error

    with h5py.File(path, "r") as file:
        shapes: dict[str, tuple[int, ...]] = {}
        for name, node in file.items():
            kind = node.attrs.get("MATLAB_class", b"double")
            if "MATLAB_sparse" in node.attrs:
                shapes[name] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            elif isinstance(node, h5py.Dataset) and np.asarray(kind).astype(str).item() in _NUMERIC:
                shapes[name] = (0, 0) if "MATLAB_empty" in node.attrs else node.shape[::-1]
        name = choose(shapes)
        node = file[name]
        if 0 in shapes[name] or (isinstance(node, h5py.Group) and "data" not in node):
            return scipy.sparse.csc_array(shapes[name])
        if isinstance(node, h5py.Dataset):
            # HDF5 is row-major, so MATLAB stores the axes in reverse.
            return _values(path, node).T
        values, rows, starts = (_values(path, node[part]) for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shapes[name])


def read_mat(path: Path, choose: Chooser) -> Any:
    """The dense or sparse variable that `choose` names."""
    with path.open("rb") as file:
        head = file.read(520)
    is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    with decoding(path, "a MATLAB file"):
        return (_read_hdf5 if is_hdf5 else _read_classic)(path, choose)
