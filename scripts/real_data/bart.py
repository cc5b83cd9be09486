"""`bart pics` with an l1-wavelet penalty, the peer for MRI."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

BART = "BART l1-wavelet"
WEIGHTS = tuple(0.0069 * 2.0 ** np.arange(-4, 5))


def has_bart() -> bool:
    return shutil.which("bart") is not None


def _pics(
    options: str, shape: tuple[int, ...], threads: int = 1, **arrays: np.ndarray
) -> np.ndarray:
    """More threads shorten the wait, but spin when idle, which counts as CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            sides = " ".join(map(str, array.shape))
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{sides}\n")
            array.astype(np.complex64).ravel("F").tofile(Path(folder, f"{name}.cfl"))
        command = f"bart pics -S {options} kspace maps x".split()
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(shape, order="F")


def on_grid(
    kspace: np.ndarray, maps: np.ndarray, weight: float, iterations: int = 100, threads: int = 1
) -> np.ndarray:
    """Both arrays have shape (coils, height, width)."""
    kspace, maps = (np.moveaxis(array, 0, -1)[None] for array in (kspace, maps))
    options = f"-i{iterations} -R W:6:0:{weight}"
    return _pics(options, maps.shape[1:3], threads, kspace=kspace, maps=maps)


def on_spokes(
    y: np.ndarray, frequencies: np.ndarray, maps: np.ndarray, weight: float
) -> np.ndarray:
    """y is (coils, samples, spokes), and the others are as for `vj.nufft`."""
    shape = maps.shape[1:]
    path = np.pad(np.moveaxis(frequencies * shape, -1, 0), [(0, 1), (0, 0), (0, 0)])
    kspace, maps = np.moveaxis(y, 0, -1)[None], np.moveaxis(maps, 0, -1)[:, :, None]
    return _pics(f"-i100 -e -R W:3:0:{weight} -t path", shape, kspace=kspace, maps=maps, path=path)
