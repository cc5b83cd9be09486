"""Entries of y so large that they would set the scale of the whole solve, such as fill values."""

import jax.numpy as jnp
from jax import Array

from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.operators.flat import ratio
from vampjax.prior import Prior
from vampjax.problem.outliers import ascending, beyond_gap, mean_over
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey

# In standard deviations: a prior that expects such a spike keeps most of it, and any other little.
_SHOWN_AT = 6
# The share of the suspects that it must keep. As many random columns as there are suspects can
# explain half of them.
_KEPT, _KEPT_BY_FEW = 1 / 3, 0.6


def entry_sizes(inputs: Inputs, rows: Array) -> Array:
    """That of the larger part, where the entries of y are complex."""
    return jnp.abs(rows).reshape(inputs.A.parts[1], -1).max(0)


def suspects(inputs: Inputs, survey: Survey) -> Array:
    parts = inputs.A.parts[1]
    heights = entry_sizes(inputs, inputs.y)
    is_counted = inputs.live_rows.reshape(parts, -1).any(0) & jnp.isfinite(heights)
    # The largest float, a common fill value, can overflow here, and then ranks as it should.
    sizes = entry_sizes(inputs, ratio(inputs.y, jnp.sqrt(survey.reach)))
    is_apart = beyond_gap(sizes, is_counted)
    # Noise alone sets a weak row apart, such as a ray that grazes a corner, but leaves it small.
    is_large = heights > mean_over(heights, is_counted & ~is_apart)
    return jnp.tile(is_apart & is_large, parts) & inputs.live_rows


def _kept_share(inputs: Inputs, call: Call, is_suspect: Array, is_by_few: bool) -> Array:
    """What the denoiser keeps of a signal that makes the suspects, from few columns or from all."""
    # Suspects may differ by many decades among themselves, so all are cut down to the least.
    sizes = entry_sizes(inputs, inputs.y)
    least = jnp.min(sizes, where=is_suspect[: sizes.size], initial=jnp.inf)
    alone = inputs.replace(y=jnp.where(is_suspect, jnp.clip(inputs.y, -least, least), 0))
    setup = alone.setup(inputs.live_rows)
    A, y, count = setup.problem.A, setup.problem.y, jnp.sum(is_suspect)
    back = A.adjoint(y)
    if is_by_few:
        back *= jnp.abs(back) >= ascending(jnp.abs(back))[jnp.maximum(back.size - count, 0)]
    image = A(back)
    signal = back * ratio(jnp.sum(image * y), jnp.sum(image**2))
    variance = jnp.sum(signal**2) / count / _SHOWN_AT**2
    return jnp.sum(A(Prior(call.denoiser, setup).steady(signal, variance)) * y) / jnp.sum(y**2)


def have_own_columns(inputs: Inputs, call: Call, is_suspect: Array) -> Array:
    """Whether as many columns as there are suspects make them, as in a dictionary with spikes."""
    return _kept_share(inputs, call, is_suspect, is_by_few=True) > _KEPT_BY_FEW


def convicted(inputs: Inputs, call: Call, is_suspect: Array) -> Array:
    """The suspects, unless the denoiser takes them for signal, as it does a sparse one's spikes."""
    is_signal = _kept_share(inputs, call, is_suspect, is_by_few=False) > _KEPT
    if is_separable(call.denoiser):
        # In a union of bases, each gets only its share of Aᵀy.
        is_signal |= have_own_columns(inputs, call, is_suspect)
    return is_suspect & ~is_signal
