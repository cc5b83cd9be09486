"""Numeric variables and struct fields of MATLAB .mat files. Version 7.3 is left to `hdf5`."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from vampjax.archive import Refusal, check_size
from vampjax.files import formats
from vampjax.files.hdf5 import MATLAB_NUMBERS, read_hdf5
from vampjax.files.variables import Contents, Request

_FILE_HEADER_BYTES = 128
# A variable's name, class and shape lie within this much of its start.
_PEEK_BYTES = 4096
_MATRIX, _COMPRESSED, _OBJECT_CLASS = 14, 15, 17


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    stored_bytes: int = 0


def _object_name(element: bytes, order: str) -> str:
    tag, length = struct.unpack_from(f"{order}II", element, 24)
    # A name of up to four bytes shares its tag's eight.
    name = element[28 : 28 + (tag >> 16)] if tag >> 16 else element[32 : 32 + length]
    return name.decode("latin-1")


def _variables(path: Path) -> Iterator[_Variable]:
    """List a version 5 file one variable at a time: `whosmat` fails on one that has objects."""
    formats.check_length(path, _FILE_HEADER_BYTES)
    with path.open("rb") as file:
        header = file.read(_FILE_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        while element := file.read(_PEEK_BYTES):
            start = file.tell() - len(element)
            formats.check_length(path, start + 8)
            tag, length = struct.unpack_from(f"{order}II", element)
            if tag not in (_MATRIX, _COMPRESSED):
                raise ValueError(f"no variable starts at byte {start}")
            formats.check_length(path, start + 8 + length)
            file.seek(start + 8 + length)
            if tag == _COMPRESSED:
                element = zlib.decompressobj().decompress(element[8:], _PEEK_BYTES)
            _, size, _, _, flags = struct.unpack_from(f"{order}5I", element)
            if flags & 0xFF == _OBJECT_CLASS:
                yield _Variable(_object_name(element, order), (), "object")
            else:
                name, shape, kind = scipy.io.whosmat(io.BytesIO(header + element[: 8 + size]))[0]
                yield _Variable(name, shape, kind, size)


def _load(path: Path, variable: _Variable) -> Any:
    check_size(path, variable.stored_bytes)
    if variable.kind in MATLAB_NUMBERS - {"sparse", "logical"}:
        check_size(path, math.prod(variable.shape) * np.dtype(variable.kind).itemsize)
    # SciPy names every object "None", and warns of the duplicates.
    with warnings.catch_warnings(action="ignore", category=scipy.io.matlab.MatReadWarning):
        return scipy.io.loadmat(path, variable_names=[variable.name])[variable.name]


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Everything inside a struct, under the name that MATLAB would use."""
    if type(value) is not np.ndarray or not value.dtype.names:
        yield name, value
        return
    for index, element in enumerate(value.ravel("F"), 1):
        prefix = name if value.size == 1 else f"{name}({index})"
        for field in value.dtype.names:
            yield from _leaves(f"{prefix}.{field}", element[field])


def _read_classic(request: Request, variables: list[_Variable]) -> Any:
    by_name = {v.name: v for v in variables if v.name != "__function_workspace__"}
    root = (request.name or request.usual).split(".")[0].split("(")[0]
    contents: Contents = {}
    fields: dict[str, Any] = {}
    for name, variable in by_name.items():
        if variable.kind == "struct" and (name == root or root not in by_name):
            fields.update(_leaves(name, _load(request.path, variable)))
        else:
            is_numeric = variable.kind in MATLAB_NUMBERS
            contents[name] = variable.shape if is_numeric else f"a MATLAB {variable.kind}"
    for name, value in fields.items():
        is_numeric = hasattr(value, "dtype") and value.dtype.kind in "biufc"
        contents[name] = value.shape if is_numeric else "text, a cell or an object"
    name = request.choose(contents)
    return fields[name] if name in fields else _load(request.path, by_name[name])


def read_mat(request: Request) -> Any:
    """A dense or sparse variable, or a field such as `scan.A` or `scans(2).A`."""
    path = request.path
    with formats.reading(path, "a MATLAB file", formats.MATLAB, formats.HDF5) as found:
        if found == formats.HDF5:
            return read_hdf5(request)
        if found == formats.MATLAB:
            return _read_classic(request, list(_variables(path)))
        # Version 4 has no mark of its own.
        variables = [_Variable(*entry) for entry in scipy.io.whosmat(path)]
        if not variables:
            raise Refusal(f"{path} is not a MATLAB file")
        return _read_classic(request, variables)
