"""Safe reading and atomic writing, and our files' container: an .npz with a versioned header."""

import contextlib
import errno
import json
import math
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

MAX_BYTES = 4 * 2**30
_HEADER = "vampjax"


class Refusal(ValueError):
    """We decline a file that could be read. The message already names the cause."""


def truncated(path: str | os.PathLike[str]) -> Refusal:
    """The error for a file that is known to end early."""
    return Refusal(f"{path} is truncated: copy or save it again")


@contextlib.contextmanager
def decoding(path: str | os.PathLike[str], expected: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises on a damaged file into one clear error."""
    try:
        yield
    except (Refusal, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError(f"there is not enough memory to read {path}") from error
        if os.path.getsize(path) == 0:
            raise Refusal(f"{path} is empty: it is truncated, or was never written") from error
        # Libraries call any short read a truncation, whatever its cause.
        detail = "" if "truncat" in str(error).lower() else f" ({error})"
        raise Refusal(f"{path} is damaged or is not {expected}{detail}") from error


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished without error."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix[:16]}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
) -> None:
    """Write `arrays` and `header` atomically, marked with the file's kind and format version."""
    text = json.dumps({"kind": kind, "version": version, **header})
    entries: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    entries[_HEADER] = np.frombuffer(text.encode(), np.uint8)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **entries)


def check_size(path: str | os.PathLike[str], size: int) -> None:
    if size > MAX_BYTES:
        raise Refusal(f"{path} holds {size / 2**30:.1f} GiB; the limit is {MAX_BYTES >> 30} GiB")


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int]:
    """The shape and type of an .npy stream's array, and how long the whole stream must be."""
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype, file.tell() + (0 if dtype.hasobject else math.prod(shape) * dtype.itemsize)


@contextlib.contextmanager
def open_npz(path: str | os.PathLike[str]) -> Iterator[zipfile.ZipFile]:
    with decoding(path, "an .npz of plain arrays"), open(path, "rb") as file:
        # A zip ends with its directory, so one that is cut has only the opening mark.
        if file.read(4) == b"PK\3\4" and not zipfile.is_zipfile(file):
            raise truncated(path)
        with zipfile.ZipFile(file) as archive:
            yield archive


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        if read_npy_header(file)[2] > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its shape needs")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read every array of an .npz, refusing damaged, pickled and oversized files."""
    with open_npz(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_size(path, sum(member.file_size for member in members))
        return {member.filename[:-4]: read_member(archive, member) for member in members}


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a `kind` file whose format is `version` or older."""
    with open_npz(path) as archive:
        is_ours = f"{_HEADER}.npy" in archive.namelist()
    arrays = read_npz(path) if is_ours else {}
    try:
        header = json.loads(arrays.pop(_HEADER).tobytes())
        found_kind, found_version = header["kind"], int(header["version"])
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is not a vampjax {kind} file: it has no vampjax header"
        ) from error
    if found_kind != kind:
        raise ValueError(f"{path} is a vampjax {found_kind} file, not a {kind} file")
    if found_version > version:
        raise ValueError(
            f"{path} has format version {found_version} and this vampjax reads up to {version}: "
            "upgrade vampjax"
        )
    return header, arrays
