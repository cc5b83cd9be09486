"""NumPy's .npy and .npz, and the .npz of a SciPy sparse matrix."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from vampjax.archive import Refusal, check_size, open_npz, read_member, read_npy_header
from vampjax.files import formats
from vampjax.files.variables import Contents, Request

_PICKLED = "a Python object, which needs pickle"


def read_npy(path: Path) -> np.ndarray:
    with formats.reading(path, "an .npy of numbers", formats.NPY) as found, path.open("rb") as file:
        if found:
            header_length = int.from_bytes(file.read(10)[8:], "little")
            formats.check_length(path, 10 + header_length)
            file.seek(0)
        _, dtype, length = read_npy_header(file)
        if dtype.hasobject:
            raise Refusal(f"{path} is not an .npy of numbers: it holds {_PICKLED}")
        formats.check_length(path, length)
        check_size(path, length)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...] | str:
    with archive.open(member) as file:
        shape, dtype, _ = read_npy_header(file)
    if dtype.hasobject:
        return _PICKLED
    return shape if dtype.kind in "biufc" else f"of type {dtype}"


def read_npz_variable(request: Request) -> Any:
    """Unpack only the array asked for, so that the others can be anything."""
    path = request.path
    with formats.reading(path, "an .npz archive", formats.ZIP), open_npz(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if {"format", "shape", "data"} <= members.keys() and request.name not in members:
            check_size(path, sum(member.file_size for member in members.values()))
            return scipy.sparse.load_npz(path)
        if (member := members.get(request.name or request.usual)) is not None:
            check_size(path, member.file_size)
        contents: Contents = {name: _describe(archive, member) for name, member in members.items()}
        member = members[request.choose(contents)]
        check_size(path, member.file_size)
        return read_member(archive, member)
