"""Hold a denoiser's estimates within limits that the signal is known to keep."""

import math
from typing import Any, cast

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.arguments import check_number, is_traced
from vampjax.denoisers.divergence import Denoiser, as_denoiser


class Bounded(struct.PyTreeNode):
    denoiser: Denoiser
    low: Array | float
    high: Array | float

    @property
    def is_mirror_symmetric(self) -> bool:
        return getattr(self.denoiser, "is_mirror_symmetric", False)

    @property
    def is_trained(self) -> bool:
        return getattr(self.denoiser, "is_trained", False)

    @property
    def is_separable(self) -> bool:
        return getattr(self.denoiser, "is_separable", False)

    @property
    def is_pruned(self) -> bool:
        return getattr(self.denoiser, "is_pruned", False)

    @property
    def takes_map(self) -> bool:
        return getattr(self.denoiser, "takes_map", False)

    @property
    def takes_grey(self) -> bool:
        return getattr(self.denoiser, "takes_grey", False)

    @property
    def block_margin(self) -> float:
        return getattr(self.denoiser, "block_margin", 1)

    @property
    def knows_errors(self) -> bool:
        return getattr(self.denoiser, "knows_errors", False)

    @property
    def steady(self) -> "Bounded":
        return self.replace(denoiser=getattr(self.denoiser, "steady", self.denoiser))

    def clip(self, signal: Array) -> Array:
        if jnp.iscomplexobj(signal):
            raise ValueError("bounded needs a real signal, and this one is complex: leave it out")
        # Unlike jnp.clip, this has no slope at a limit, where a sparse estimate's zeros lie.
        inside = jnp.where(signal <= self.low, self.low, signal)
        return jnp.where(inside >= self.high, self.high, inside).astype(signal.dtype)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self.clip(self.denoiser(noisy, variance))

    def with_errors(self, noisy: Array, variance: Array) -> tuple[Array, Array, Array]:
        estimate, errors, slopes = cast(Any, self.denoiser).with_errors(noisy, variance)
        clipped = self.clip(estimate)
        return clipped, errors, slopes * (clipped == estimate)


def limits(denoiser: Denoiser) -> tuple[Array | float, Array | float]:
    """The least and the most that its estimates may be."""
    if not isinstance(denoiser, Bounded):
        return -math.inf, math.inf
    low, high = (
        jnp.clip(limit, denoiser.low, denoiser.high) for limit in limits(denoiser.denoiser)
    )
    return low, high


def bounded(denoiser: Denoiser, low: float | None = None, high: float | None = None) -> Bounded:
    """`denoiser`, for a real signal that lies from `low` to `high`. So does a solve's `x`, exactly.

    >>> import vampjax as vj
    >>> vj.bounded(vj.soft_threshold(1), low=0)(jnp.array([-3.0, 3.0]), 1.0).round(2).tolist()
    [0.0, 2.0]
    """
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    check_number("low", low, "a number below inf, or None", lambda value: value < math.inf)
    check_number("high", high, "a number above -inf, or None", lambda value: value > -math.inf)
    if not is_traced(low, high) and low >= high:
        raise ValueError(f"low must be below high; got {low} and {high}")
    return Bounded(as_denoiser(denoiser), low * 1.0, high * 1.0)
