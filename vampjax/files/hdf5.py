"""Datasets of HDF5 files, and the variables that MATLAB 7.3 stores in them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from vampjax.archive import Refusal, check_size, truncated
from vampjax.files import formats
from vampjax.files.variables import Request

MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() == ".mat" or file.read(10) == b"MATLAB 7.3"


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and hasattr(node, "shape")


def _matlab_class(node: Any, default: str) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", default)).astype(str).item()


def _complex_parts(dtype: np.dtype) -> list[str] | None:
    fields = {name.lower(): name for name in dtype.names or ()}
    parts = next((parts for parts in _COMPLEX_PARTS if fields.keys() == set(parts)), None)
    return None if parts is None else [fields[part] for part in parts]


def _matlab_leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if name.startswith("#") or node is None:
            continue
        is_struct = "MATLAB_sparse" not in node.attrs and _matlab_class(node, "struct") == "struct"
        if not (is_struct and hasattr(node, "items")):
            yield prefix + name, node
            continue
        for field, value in _matlab_leaves(node):
            # An array of structs stores each field as references to its elements' values.
            if _is_dataset(value) and value.dtype.kind == "O" and not _matlab_class(value, ""):
                for index, reference in enumerate(value[()].ravel(), 1):
                    element = {f"{name}({index}).{field}": node.file[reference]}
                    yield from _matlab_leaves(element, prefix)
            else:
                yield f"{prefix}{name}.{field}", value


def _datasets(file: Any, wanted: str | None) -> dict[str, Any]:
    # A lookup follows links, which a visit does not.
    if wanted and _is_dataset(file.get(wanted)):
        return {wanted: file[wanted]}
    names: list[str] = []
    file.visit(names.append)
    return {name: file[name] for name in names if _is_dataset(file[name])}


def _describe(node: Any, is_reversed: bool) -> tuple[int, ...] | str:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    kind = _matlab_class(node, "double")
    if kind not in MATLAB_NUMBERS or not _is_dataset(node):
        return f"a MATLAB {kind}"
    if "MATLAB_empty" in node.attrs or node.shape is None:
        return "empty"
    if node.dtype.base.kind not in "biufc" and not _complex_parts(node.dtype):
        return f"of type {node.dtype}"
    return node.shape[::-1] if is_reversed else node.shape


def _check_available(path: Path, dataset: Any) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(f"{path} uses HDF5 filter {code}, which h5py lacks: save it with gzip")
    # HDF5 fills in zeros for a part that it cannot find.
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        folder = Path(dataset.file.filename).parent
        if part.file_name != "." and not (folder / part.file_name).exists():
            raise Refusal(f"{path} takes its values from {part.file_name}, which is missing")


def _values(path: Path, dataset: Any) -> np.ndarray:
    check_size(path, dataset.size * dataset.dtype.itemsize)
    _check_available(path, dataset)
    values, attributes = np.asarray(dataset[()]), dataset.attrs
    if parts := _complex_parts(values.dtype):
        return values[parts[0]] + 1j * values[parts[1]]
    if "_FillValue" in attributes and (values == attributes["_FillValue"]).any():
        raise Refusal(f"{path}:{dataset.name} has missing values, marked by its _FillValue")
    if "scale_factor" in attributes or "add_offset" in attributes:
        return values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return values


def _sparse(path: Path, group: Any, shape: Any) -> Any:
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    values, rows, starts = (_values(path, group[part]) for part in ("data", "ir", "jc"))
    return scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)


def _open(path: Path) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise Refusal(
            f"{path} is an HDF5 or MATLAB 7.3 file, which needs: pip install h5py"
        ) from error
    try:
        return h5py.File(path, "r")
    except BlockingIOError as error:
        raise Refusal(f"{path} is locked: close it in the program that writes it") from error
    except OSError as error:
        # HDF5 compares the file's length with the one recorded in it.
        if "truncated file" in str(error):
            raise truncated(path) from error
        if formats.identify(path) == formats.HDF5:
            formats.check_length(path, 512 * is_matlab(path) + 96)
        raise


def read_hdf5(request: Request) -> Any:
    """A dataset by its path, or a MATLAB variable or field by its name."""
    path = request.path
    with formats.reading(path, "an HDF5 file", formats.HDF5), _open(path) as file:
        if any("OCTAVE_NEW_FORMAT" in getattr(node, "attrs", ()) for node in file.values()):
            raise formats.wrong_format(path, "in Octave's HDF5 format", "a MATLAB file")
        # HDF5 is row-major, so MATLAB stores the axes in reverse.
        is_reversed = is_matlab(path)
        if request.name is not None:
            name = request.name.strip("/")
            request = request._replace(name=name.replace("/", ".") if is_reversed else name)
        nodes = dict(_matlab_leaves(file)) if is_reversed else _datasets(file, request.name)
        contents = {name: _describe(node, is_reversed) for name, node in nodes.items()}
        name = request.choose(contents)
        if not _is_dataset(nodes[name]):
            return _sparse(path, nodes[name], contents[name])
        values = _values(path, nodes[name])
        return values.T if is_reversed else values
