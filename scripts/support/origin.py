"""A checksum of all that a result depends on, beyond the settings that its name holds."""

import hashlib
import importlib.metadata
import os
import platform
from pathlib import Path

import jax

import vampjax
from vampjax.native.library import obstacle

_CODE = (Path(vampjax.__file__).parent, Path(__file__).parents[1])
_CODE_SUFFIXES = (".py", ".cc", ".h", ".npz")  # the denoiser's weights count as code
_DATA = ("set11", "dncnn20")
_LIBRARIES = ("flax", "jax", "jaxlib", "numpy", "pillow", "pylops", "scipy")


def _version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


def _checksums(folder: Path, suffixes: tuple[str, ...] = ("",)) -> list[tuple[str, str]]:
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name.endswith(suffixes))
    return sorted(
        (path.relative_to(folder).as_posix(), hashlib.sha256(path.read_bytes()).hexdigest())
        for path in paths
    )


def origin(data: Path | None) -> str:
    """It changes with the code, the files read from `data`, the libraries and JAX's settings."""
    facts = (
        [_checksums(folder, _CODE_SUFFIXES) for folder in _CODE],
        [_checksums(data / name) for name in _DATA] if data else None,
        [_version(library) for library in _LIBRARIES],
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        [device.device_kind for device in jax.devices()],
        obstacle(),
        (platform.python_version(), platform.machine(), os.cpu_count()),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
