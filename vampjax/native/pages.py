"""Huge pages for a large program's memory, asked for before any of its steps has touched it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from vampjax.native.library import obstacle

# As `kAlwaysMapped` in team.h, and so many entries in single precision.
_ALWAYS_MAPPED = 32 << 20
_LARGE = _ALWAYS_MAPPED // 4


def ask_for_huge_pages(arguments: list[Any]) -> Array | None:
    """If an argument is large. The program must return the receipt, or XLA drops the step."""
    is_large = any(getattr(argument, "size", 0) >= _LARGE for argument in arguments)
    if not is_large or jax.default_backend() != "cpu" or obstacle() is not None:
        return None
    results = (jax.ShapeDtypeStruct((size,), np.uint8) for size in (1, _ALWAYS_MAPPED))
    return jax.ffi.ffi_call("vampjax_pages", tuple(results))()[0]
