"""CT projections by Joseph's method, with no stored matrix.

Each ray steps along its longer axis and interpolates along the other. With X to the right and Y
up, the ray at offset t of the view at angle θ passes through t·(cos θ, sin θ), in the direction
(κt, 1) turned by θ, where κ is one over the distance from the source to the axis.

Both products only gather, which XLA does faster than it scatters, and loop over arrays no larger
than x or y. Their steps are checkpointed so that `jax.grad` stores no indices either.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from vampjax.arguments import as_inexact, as_shape, check_count, check_number, is_traced
from vampjax.operators.base import Operator

# A step of the adjoint reads this many bins per pixel at most, which bounds the program's size.
_TAPS_PER_STEP = 4


def _radius(shape: tuple[int, ...]) -> float:
    """No ray further than this from the axis touches a pixel."""
    return math.hypot(*shape) / 2 + 1


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Radon(Operator):
    angles: Array
    centre: Array
    pitch: float = struct.field(pytree_node=False)  # between rays, as they pass the axis
    divergence: float = struct.field(pytree_node=False)  # κ

    def _turns(self, dtype: Any) -> tuple[Array, Array]:
        angles = self.angles.astype(dtype)[:, None]
        return jnp.cos(angles), jnp.sin(angles)

    def _offsets(self, bins: Array) -> Array:
        return (bins - self.centre.astype(bins.dtype)) * self.pitch

    def _directions(self, cos: Array, sin: Array, offsets: Array) -> tuple[Array, Array]:
        if not self.divergence:
            return -sin, cos
        tilt = self.divergence * offsets
        return tilt * cos - sin, tilt * sin + cos

    def _forward(self, x: Array) -> Array:
        (height, width), side = x.shape, max(x.shape)
        cos, sin = self._turns(x.dtype)
        offsets = self._offsets(jnp.arange(self.output_shape[1], dtype=x.dtype))
        right, up = self._directions(cos, sin, offsets)
        row, column = (height - 1) / 2 - offsets * sin, (width - 1) / 2 + offsets * cos
        is_steep = jnp.abs(up) > jnp.abs(right)
        slope = -jnp.where(is_steep, right, up) / jnp.where(is_steep, up, right)
        start = jnp.where(is_steep, column - slope * row, row - slope * column)

        # Line k holds row k for the steep rays, then column k for the others, each between zeros.
        square = jnp.pad(x, [(0, side - height), (0, side - width)])
        lines = jnp.pad(jnp.stack([square, square.T], axis=1), [(0, 0), (0, 0), (1, 2)]).ravel()
        half = jnp.where(is_steep, 0, side + 3).astype(jnp.int32)

        @jax.checkpoint
        def crossing(k: Array) -> Array:
            position = jnp.clip(start + 1 + slope * k.astype(x.dtype), 0, side + 1)
            before = jnp.floor(position)
            index = before.astype(jnp.int32) + half + k * (2 * side + 6)
            low, high = _take(lines, index), _take(lines, index + 1)
            return low + (position - before) * (high - low)

        steps = jnp.arange(side, dtype=jnp.int32)
        sums, _ = lax.scan(lambda sums, k: (sums + crossing(k), None), jnp.zeros_like(start), steps)
        return sums * jnp.hypot(1, slope)

    @property
    def _reach(self) -> float:
        """A pixel is touched only by rays less than this many bins from the one through it."""
        nearness = self.divergence * _radius(self.input_shape)
        return 1 / (self.pitch * (1 - nearness) * math.sqrt(1 - nearness**2))

    def _backward(self, y: Array) -> Array:
        (height, width), (views, bins) = self.input_shape, y.shape
        needed = min(math.ceil(2 * self._reach), bins)
        rounds = math.ceil(needed / _TAPS_PER_STEP)
        taps = math.ceil(needed / rounds)
        length = max(bins, rounds * taps)

        cosines, sines = self._turns(y.dtype)
        offsets = self._offsets(jnp.arange(bins, dtype=y.dtype))
        right, up = self._directions(cosines, sines, offsets)
        weighted = y * (jnp.hypot(right, up) / jnp.maximum(right**2, up**2))
        rays = jnp.pad(weighted, [(0, 0), (0, length - bins)]).ravel()
        X = jnp.arange(width, dtype=y.dtype) - (width - 1) / 2
        Y = (height - 1) / 2 - jnp.arange(height, dtype=y.dtype)[:, None]

        @jax.checkpoint
        def smear(step: Array) -> Array:
            view, done = step // rounds, step % rounds * taps
            cos, sin = cosines[view], sines[view]
            across = X * cos + Y * sin
            depth = 1 + self.divergence * (Y * cos - X * sin) if self.divergence else 1
            shadow = across / (depth * self.pitch) + self.centre.astype(y.dtype)
            first = jnp.clip(jnp.floor(shadow - self._reach) + 1, 0, length - rounds * taps)
            first += done.astype(y.dtype)
            index, image = first.astype(jnp.int32) + view * length, jnp.zeros_like(across)
            for tap in range(taps):
                offsets = self._offsets(first + tap)
                longer = jnp.maximum(*map(jnp.abs, self._directions(cos, sin, offsets)))
                weight = jnp.maximum(longer - jnp.abs(across - offsets * depth), 0)
                image += weight * _take(rays, index + tap)
            return image

        steps = jnp.arange(views * rounds, dtype=jnp.int32)
        blank = jnp.zeros(self.input_shape, y.dtype)
        return lax.scan(lambda image, step: (image + smear(step), None), blank, steps)[0]


def _checked_angles(given: Any) -> Array:
    angles = as_inexact("angles", given)
    if angles.ndim != 1 or not angles.size or jnp.iscomplexobj(angles):
        raise ValueError(f"angles must be one real number per view; got shape {angles.shape}")
    if not is_traced(given):
        largest = np.abs(np.asarray(given, float)).max()
        if not np.isfinite(largest):
            raise ValueError("angles must be finite")
        if largest > 4 * math.pi:
            raise ValueError(
                f"angles must be in radians, within two turns of 0, but reach {largest:.4g}: "
                "use np.deg2rad(angles) for degrees, and angles % (2 * np.pi) for radians"
            )
    return angles


def _checked_fan(fan: Any, shape: tuple[int, ...]) -> tuple[float, float]:
    is_pair = isinstance(fan, Sequence | np.ndarray | Array) and np.shape(fan) == (2,)
    if not is_pair:
        raise ValueError(f"fan must be (source to axis, source to detector); got {fan!r}")
    for distance in fan:
        check_number("fan", distance, "two finite distances")
    to_axis, to_detector = map(float, fan)
    if to_axis <= _radius(shape):
        raise ValueError(
            f"fan puts the source {to_axis:.4g} pixels from the axis, inside the circle of radius "
            f"{_radius(shape):.4g} that the image sweeps: divide lengths by the size of a pixel"
        )
    if to_detector < to_axis:
        raise ValueError(
            "fan puts the detector between the source and the axis: "
            "give (source to axis, source to detector), both measured from the source"
        )
    return to_axis, to_detector


def radon(
    shape: Sequence[int],
    angles: Any,
    bins: int | None = None,
    *,
    spacing: float = 1.0,
    centre: Array | float | None = None,
    fan: Sequence[float] | None = None,
) -> Radon:
    """Integrate an image along the rays of a CT scan. y is (views, bins), and lengths are pixels.

    The axis of rotation is the middle of the image. At angle 0 the rays run up the columns and the
    bins from left to right, and both turn anticlockwise, as in ASTRA and scikit-image.

    Args:
        shape: the image's (height, width).
        angles: one per view, in radians.
        bins: the detector's size. By default it is large enough to see the whole image.
        spacing: the width of a bin, on the detector.
        centre: the bin, counted from 0, onto which the axis projects. By default (bins − 1) / 2.
        fan: (source to axis, source to detector) for a fan beam, whose detector is flat and square
            to the ray through the axis. `None` is a parallel beam.

    >>> radon((2, 2), [0, np.pi / 2], 2)(jnp.array([[1, 2], [3, 4]])).round().tolist()
    [[4.0, 6.0], [7.0, 3.0]]
    """
    shape, angles = as_shape(shape), _checked_angles(angles)
    if len(shape) != 2:
        raise ValueError(f"shape must be (height, width); got {shape}. Use jax.vmap for slices")
    if is_traced(spacing, fan):
        raise ValueError("spacing and fan size the program, so they cannot be traced")
    check_number("spacing", spacing, "a positive number of pixels", lambda s: 0 < s < math.inf)
    pitch, divergence = float(spacing), 0.0
    if fan is not None:
        to_axis, to_detector = _checked_fan(fan, shape)
        pitch, divergence = pitch * to_axis / to_detector, 1 / to_axis
    if bins is None:
        diagonal = math.hypot(*shape)
        bins = math.ceil(diagonal / math.sqrt(1 - (divergence * diagonal / 2) ** 2) / pitch)
        bins += (bins - shape[1]) % 2  # so that bins line up with columns
    check_count("bins", bins)
    centre = (bins - 1) / 2 if centre is None else centre
    check_number("centre", centre, "a finite position on the detector, in bins")
    header = shape, (len(angles), int(bins)), False, False
    return Radon(*header, angles, as_inexact("centre", centre), pitch, divergence)
