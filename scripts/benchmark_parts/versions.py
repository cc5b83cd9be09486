"""Run a script in a fresh process, with the present vampjax or with the first release."""

import compileall
import contextlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import vampjax as vj

FIRST_RELEASE = "22dd18e"


@contextlib.contextmanager
def laid_out() -> Iterator[Path]:
    """A folder with the versions `then` and `now`, with bytecode as an installation has."""
    command = ["git", "archive", FIRST_RELEASE, "vampjax"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this part needs a clone of the repository that holds {FIRST_RELEASE}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder / "then")
        shutil.copytree(Path(vj.__file__).parent, folder / "now" / "vampjax")
        compileall.compile_dir(folder, quiet=1)
        yield folder


def run_with(version: Path, script: str, *arguments: Path | str) -> list[float]:
    """The numbers that a script of this folder prints, with no cache on disk."""
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    path = os.pathsep.join(map(str, (version, Path(__file__).parents[1])))
    settings = {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return [*map(float, subprocess.check_output(command, env=os.environ | settings).split())]
