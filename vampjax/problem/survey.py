"""Random probes of how A treats signals: whether it mixes them, and how much each row sees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.operators.base import Partition
from vampjax.operators.flat import Flat, ratio

# The mean square of 16 normal draws is under a third of their variance once in 200 rows.
_WHITE_PROBES, _SMOOTH_PROBES = 16, 4
# A box's gain, against the mean. That of differences is 0.1 at 32 pixels, and falls with the size.
_HIGH_PASS = 0.15


class Survey(NamedTuple):
    is_even: Array  # AᵀA sends a signal everywhere alike, as a randomly oriented operator does
    is_pointwise: Array  # it leaves each entry where it was, as a mask does
    is_local: Array  # it keeps a point near where it was, as a blur does
    keeps_smooth: Array  # what it scatters of a smooth signal is smooth, as under a k-space mask
    is_high_pass: Array  # it is far weaker for a smooth signal than for a white one
    moment: Array  # tr Φ²/tr Φ, the mean eigenvalue that a white signal's energy meets
    reach: Array  # each row's mean square for a unit signal that may also be smooth or constant

    @property
    def is_orthogonal(self) -> Array:
        """Whether AᵀA is about I, so that Aᵀy is x plus noise."""
        return self.moment < 1.05

    def is_flat(self, mean_eigenvalue: Array) -> Array:
        """Whether those of AAᵀ are alike, whatever the scatter of the probe makes of them."""
        return self.moment <= 1.5 * mean_eigenvalue

    def hides_error_of(self, A: Flat, x: Array) -> Array:
        """Whether it gathers at the frequencies that A misses, as a smooth x's does."""
        return self.keeps_smooth & is_smooth(A, x)


def central_point(A: Flat) -> Array:
    shape = A.operator.input_shape
    centre = np.ravel_multi_index([side // 2 for side in shape], shape)
    return (jnp.arange(A.columns) == centre).astype(A.gain.dtype)


def is_smooth(A: Flat, signal: Array, floor: Array | float = 0.0) -> Array:
    """Whether its neighbours correlate by over a half, with white noise of energy `floor` added."""
    field = signal.reshape(A.parts[0], A.operator.input_shape[0], -1)
    field -= jnp.mean(field, (1, 2), keepdims=True)
    return jnp.sum((field - jnp.roll(field, 1, 1)) ** 2) + floor < jnp.sum(field**2)


def _corner(A: Flat) -> Array:
    """A box less its mean. Its spectrum falls along every axis as an image's does."""
    shape = A.operator.input_shape
    sides = [3 * lax.broadcasted_iota(int, shape, axis) < side for axis, side in enumerate(shape)]
    box = jnp.all(jnp.stack(sides), 0).ravel().astype(A.gain.dtype)
    return jnp.tile(box - jnp.mean(box), A.parts[0])


def _scattered(probe: Array, response: Array) -> Array:
    return response - probe * ratio(jnp.sum(probe * response), jnp.sum(probe**2))


def _mixing(
    A: Flat, key: Array, partition: Partition | None, live_rows: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Probe with random signs on random entries of the signal's first half, a box and a point."""
    size, parts = A.columns, A.parts[0]
    ranks = jnp.arange(1, size // parts + 1) if A.scales is None else jnp.cumsum(A.scales > 0)
    is_inside = ranks <= ranks[-1] // 2
    if partition is not None:
        blocks, ranks = jnp.divmod(partition.x.places, partition.x.width)
        is_inside = 2 * ranks < jax.ops.segment_max(ranks, blocks, partition.x.count)[blocks]
    is_inside = A.confine(jnp.tile(is_inside, parts))
    signal = jnp.round(jax.random.uniform(key, (size,), A.gain.dtype, -1, 1)) * is_inside
    # A mask of y changes how A mixes, but the point must not fall into one of its holes.
    box, masks = _corner(A), jnp.stack([live_rows, live_rows, jnp.ones_like(live_rows)])
    probes = jnp.stack([signal, box, central_point(A)]), masks
    response, blurred, spread = lax.map(lambda probe: A.adjoint(A(probe[0]) * probe[1]), probes)
    spread = spread.reshape(parts, *A.operator.input_shape) ** 2
    middle = (slice(side // 4, side - side // 4) for side in A.operator.input_shape)
    is_local = jnp.sum(spread[:, *middle]) > 0.99 * jnp.sum(spread)
    scattered = _scattered(signal, response) ** 2
    outside = jnp.sum(scattered * ~is_inside) + 1e-4 * jnp.sum(response**2)
    is_even = ~(outside < 0.3 * jnp.sum(scattered))
    is_pointwise = ~jnp.any(response * (signal == 0))
    moment = ratio(jnp.sum(response**2), jnp.sum(signal * response))
    rounding = jnp.finfo(box.dtype).eps * jnp.sum(blurred**2)
    # Blocks have a gain of their own for their means.
    keeps_smooth = is_smooth(A, _scattered(box, blurred), rounding) & (partition is None)
    smooth_gain = ratio(jnp.sum(box * blurred), jnp.sum(A.confine(box) ** 2))
    is_high_pass = (smooth_gain < _HIGH_PASS) & ~is_pointwise
    return is_even, is_pointwise, is_local, keeps_smooth, is_high_pass, moment


def _walk(steps: Array, axis: int) -> Array:
    """Their running sum. XLA's own transposes a picture twice, which takes five times as long."""
    if axis > 1 or steps.ndim == 2:
        return jnp.cumsum(steps, axis)
    rows = jnp.swapaxes(steps, 0, 1)
    sums = lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
    return jnp.swapaxes(sums, 0, 1)


def survey(
    A: Flat, key: Array, partition: Partition | None = None, live_rows: Array | bool = True
) -> Survey:
    """With a `partition`, evenness is that within each block."""
    bits, shape = jax.random.bits(key, (A.columns,), jnp.uint32), A.operator.input_shape

    def smoothed(signs: Array) -> Array:
        """A random walk along every axis, whose spectrum falls as an image's does."""
        field = signs.reshape(A.parts[0], *shape)
        for axis in range(1, field.ndim):
            field = _walk(field, axis)
        return (field * ratio(1, jnp.sqrt(jnp.mean(field**2)))).ravel()

    def add(sums: Array, index: Array) -> tuple[Array, None]:
        signs, is_walk = 1 - 2 * (bits >> index & 1).astype(A.gain.dtype), index >= _WHITE_PROBES
        squares = A(lax.cond(is_walk, smoothed, lambda signs: signs, signs)) ** 2
        return sums.at[is_walk.astype(int)].add(squares), None

    indices = jnp.arange(_WHITE_PROBES + _SMOOTH_PROBES, dtype=jnp.uint32)
    sums, _ = lax.scan(add, jnp.zeros((2, A.rows), A.gain.dtype), indices)
    # Both parts of a complex entry share a scale.
    sums = jnp.tile(sums.reshape(2, A.parts[1], -1).mean(1), A.parts[1])
    reach = sums[0] / _WHITE_PROBES + sums[1] / _SMOOTH_PROBES
    return Survey(*_mixing(A, key, partition, jnp.broadcast_to(live_rows, A.rows)), reach)
