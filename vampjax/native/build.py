"""Compile the kernels. The installer runs this file too, so it needs nothing but jaxlib."""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

_FOLDER = Path(__file__).parent
_FLAGS = "-std=c++17", "-O3", "-ffp-contract=fast", "-DNDEBUG", "-shared", "-fPIC", "-s"


class BuildError(RuntimeError):
    pass


def library_path() -> Path:
    """Named by its sources, so that a checkout never loads what other ones made."""
    sources = sorted([*_FOLDER.glob("*.cc"), *_FOLDER.glob("*.h")])
    checksum = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return _FOLDER / f"kernels-{checksum.hexdigest()[:12]}.so"


def build() -> Path:
    """Compile with `$CXX`, or else `c++`, against the headers of the installed jaxlib."""
    if platform.machine() != "x86_64" or sys.platform != "linux":
        raise BuildError(
            f"they are for Linux on x86-64, not {sys.platform} on {platform.machine()}"
        )
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, whose headers they need, is not installed")
    headers, target = Path(jaxlib.origin).with_name("include"), library_path()
    command = [*shlex.split(os.getenv("CXX") or "c++"), *_FLAGS, "-isystem", str(headers)]
    try:
        # A running process may have the target open, so it is replaced and never rewritten.
        with tempfile.TemporaryDirectory(dir=_FOLDER) as folder:
            made = Path(folder, target.name)
            command += [*map(str, sorted(_FOLDER.glob("*.cc"))), "-o", str(made)]
            subprocess.run(command, check=True, capture_output=True, text=True)
            made.replace(target)
    except subprocess.CalledProcessError as error:
        raise BuildError(f"{command[0]} failed:\n{error.stderr}") from error
    except OSError as error:
        raise BuildError(f"they need a C++ compiler, and leave to write here: {error}") from error
    for stale in set(_FOLDER.glob("kernels-*.so")) - {target}:
        stale.unlink(missing_ok=True)
    return target
