"""Where a default solve came to rest, which is all that its derivative needs to know of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.default import admm, vamp
from vampjax.driver import Iterate
from vampjax.operators.flat import Flat
from vampjax.problem.division import Division


class VampEnd(NamedTuple):
    """The scalars are one per block, where there are blocks."""

    noisy: Array  # x_AB
    v_ab: Array
    v_ba: Array
    noise_var: Array
    divergence: Array
    shift: Array

    @classmethod
    def of(cls, state: vamp.State, division: Division) -> "VampEnd":
        linear, last = state.linear, state.linear.last
        scalars = last.v_ab, last.v_ba, last.noise_var, state.feedback.divergence
        shift = jnp.take_along_axis(linear.probe.shifts, linear.rung[..., None], -1)[..., 0]
        return cls(division.join(last.x_ab), *scalars, shift)

    @classmethod
    def blank(cls, origin: Array, division: Division) -> "VampEnd":
        return cls(origin, *[division.repeat(jnp.ones((), origin.dtype))] * 5)


class AdmmEnd(NamedTuple):
    noisy: Array  # the denoiser's last input
    searched: Array  # that of the search's last iteration, which left rows out
    factors: Array
    level: Array
    penalty: Array
    room: Array
    share: Array

    @classmethod
    def of(cls, state: admm.State) -> "AdmmEnd":
        last, saved, readings = state.point, state.saved, state.saved.readings
        arrays = last.estimate + last.dual, saved.estimate + saved.dual, state.search.factors
        return cls(*arrays, last.level, last.penalty, readings.room, readings.share)

    @classmethod
    def blank(cls, origin: Array) -> "AdmmEnd":
        return cls(origin, origin, jnp.ones(2, origin.dtype), *[jnp.ones((), origin.dtype)] * 4)


class Ending(NamedTuple):
    """In the units of `Problem`."""

    view: Flat  # of the operator, without the operator itself
    is_gross: Array
    is_wild: Array
    is_admm: Array
    least_noise_var: Array
    vamp: VampEnd
    admm: AdmmEnd
    result: Iterate
