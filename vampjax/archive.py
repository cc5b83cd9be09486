"""Safe reading and atomic writing, and our files' container: an .npz with a versioned header."""

import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 4 * 2**30
_HEADER = "vampjax"


class Refusal(ValueError):
    """We decline a file that could be read. The message already names the cause."""


@contextlib.contextmanager
def decoding(path: str | os.PathLike[str], expected: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises on a damaged file into one clear error."""
    try:
        yield
    except (Refusal, FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated or is not {expected} ({error})") from error


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished without error."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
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


def read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read every array of an .npz, refusing damaged, pickled and oversized files."""
    with decoding(path, "an .npz of plain arrays"):
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(array) for name, array in arrays.items()}


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a `kind` file whose format is `version` or older."""
    arrays = read_npz(path)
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
