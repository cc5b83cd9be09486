"""Load the kernels, if they were built and this machine can run them."""

import ctypes
import functools
import os
from typing import Any

import jax

from vampjax.native.build import library_path

_KERNELS = "correlate", "mix", "fourier", "fourier_transpose", "dct", "dct_transpose", "pages"
_REMEDY = "Try `python -m vampjax.native --build`"


@functools.cache
def obstacle() -> str | None:
    """Register the kernels with XLA, or say why they cannot be used."""
    if os.getenv("VAMPJAX_NO_KERNELS"):
        return "VAMPJAX_NO_KERNELS is set"
    if not (path := library_path()).exists():
        return f"they were not built. {_REMEDY}"
    try:
        library = ctypes.CDLL(str(path))
        if not library.vampjax_can_run():
            return "this processor lacks AVX2 or FMA"
        # Else XLA would look at them only as it starts, and not start if it cannot take them.
        jax.devices("cpu")
        for name in (f"vampjax_{kernel}" for kernel in _KERNELS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
    except (OSError, RuntimeError) as error:
        return f"they were built for another system or jaxlib ({error}). {_REMEDY}"
    return None


def check_shapes(**arrays: tuple[Any, tuple[int, ...]]) -> None:
    """Each is given with the shape that it must have. The kernels take that on trust."""
    for name, (array, shape) in arrays.items():
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, where {shape} is needed")
