"""A net's layers on one image of shape (height, width, channels), in float32."""

import jax
import numpy as np
from jax import Array

from vampjax.native.library import check_shapes

# A layer makes a multiple of this many channels, or any number if it is `correlate`.
PANEL = 16
_NONE = np.zeros(0, np.float32)


def _call(name: str, shape: tuple[int, ...], *arrays: Array | np.ndarray) -> Array:
    """The last of `arrays` is added to the result, which takes its place in memory."""
    if arrays[0].shape[2] % (PANEL // 2):
        raise ValueError(f"a layer cannot take {arrays[0].shape[2]} channels")
    in_place = {len(arrays) - 1: 0} if arrays[-1].size else None
    result = jax.ShapeDtypeStruct(shape, np.float32)
    return jax.ffi.ffi_call(f"vampjax_{name}", result, input_output_aliases=in_place)(*arrays)


def correlate(features: Array, kernel: Array, bias: Array) -> Array:
    """A 3×3 correlation that keeps the size, with zeros beyond the edges."""
    *size, channels = features.shape
    check_shapes(kernel=(kernel, (3, 3, channels, bias.size)))
    return _call("correlate", (*size, bias.size), features, kernel, _NONE, bias, _NONE)


def gated_block(features: Array, first: Array, second: Array, gain: Array, bias: Array) -> Array:
    """`network.GatedBlock`. `gain`, less 1, and `bias` are for one pixel or for each."""
    *size, channels = features.shape
    each = (1, 1, channels) if gain.size == channels else features.shape
    check_shapes(first=(first, (3, 3, channels, channels)), gain=(gain, each), bias=(bias, each))
    check_shapes(second=(second, (3, 3, channels // 2, channels)))
    hidden = _call("correlate", (*size, channels // 2), features, first, gain, bias, _NONE)
    return _call("correlate", features.shape, hidden, second, _NONE, _NONE, features)


def _halved(features: Array, channels: int) -> tuple[int, ...]:
    return *(-(-side // 2) for side in features.shape[:2]), channels


def _mix(
    shape: tuple[int, ...],
    depth: int,
    features: Array,
    kernel: Array,
    bias: Array,
    skip: Array | np.ndarray,
) -> Array:
    check_shapes(
        kernel=(kernel, (depth, bias.size // PANEL * PANEL)), bias=(bias, kernel.shape[1:])
    )
    return _call("mix", shape, features, kernel, bias, skip)


def dense(features: Array, kernel: Array, bias: Array) -> Array:
    return _mix((*features.shape[:2], bias.size), features.shape[2], features, kernel, bias, _NONE)


def shrink(features: Array, kernel: Array, bias: Array) -> Array:
    """`dense` on the channels of each 2×2 block, repeating the edge of an odd side."""
    return _mix(_halved(features, bias.size), 4 * features.shape[2], features, kernel, bias, _NONE)


def grow(features: Array, kernel: Array, bias: Array, skip: Array) -> Array:
    """`skip` plus `dense`, whose channels are spread over 2×2 blocks."""
    check_shapes(features=(features, _halved(skip, features.shape[2])))
    check_shapes(bias=(bias, (4 * skip.shape[2],)))
    return _mix(skip.shape, features.shape[2], features, kernel, bias, skip)
