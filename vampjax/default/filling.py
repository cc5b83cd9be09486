"""Where the second stage starts under a mask, and in the holes of a blurred picture.

No linear step reaches a hidden entry, so only the denoiser can fill it. From a constant, it takes
the few entries that it is shown for noise, and keeps the holes beside bright ones for detail.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from vampjax.operators.flat import ratio
from vampjax.problem.setup import Inputs, Setup

# From one octave to the next. In d dimensions the weights then fall as the distance to the d + 2.
_FALL = 0.25


def _spread(values: Array, step: Array, axis: int) -> Array:
    """The taps (1, 2, 1)/4, `step` apart, with nothing beyond the borders."""
    places = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    before = jnp.where(places >= step, jnp.roll(values, step, axis), 0)
    after = jnp.where(places + step < values.shape[axis], jnp.roll(values, -step, axis), 0)
    return (before + 2 * values + after) / 4


def interpolated(setup: Setup, values: Array, is_used: Array) -> Array:
    """Shepard's interpolation of `values`, which are laid out like y. A is a mask or a blur."""
    A, (parts, channels) = setup.problem.A, setup.problem.planes
    sides = setup.shape[:-1] if channels > 1 else setup.shape
    rows = is_used * jnp.stack([values, A(jnp.ones(A.columns, values.dtype))])
    fields = lax.map(A.adjoint, rows).reshape(2, parts, *setup.shape)
    # An FFT's rounding leaves weights of either sign in a hole.
    fields = fields.at[1].max(0)

    def widen(octave: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        fields, sums = both
        for axis in range(len(sides)):
            fields = _spread(fields, 1 << octave, 2 + axis)
        return _FALL * fields, sums + fields

    octaves = jnp.int32(math.ceil(math.log2(max(sides))) + 1)
    _, sums = lax.fori_loop(jnp.int32(0), octaves, widen, (fields, jnp.zeros_like(fields)))
    return setup.confine(ratio(*sums).ravel())


def hidden_share(inputs: Inputs, is_hole: Array) -> Array:
    """For each entry of x, the share of its light that a blur sends into holes of y."""
    A = inputs.A.unweighted()[0]
    gains = A(jnp.ones(A.columns, inputs.y.dtype))
    return jnp.clip(ratio(*lax.map(A.adjoint, jnp.stack([gains * is_hole, gains]))), 0, 1)
