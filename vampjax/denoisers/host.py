"""Denoisers written for NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import as_inexact, is_traced
from vampjax.denoisers.divergence import finite_difference_divergence


class HostDenoiser(struct.PyTreeNode):
    function: Callable[[np.ndarray, float], Any] = struct.field(pytree_node=False)

    def _on_host(self, noisy: Any, variance: Any) -> np.ndarray:
        noisy = np.array(noisy)
        estimate = np.asarray(self.function(noisy, float(np.asarray(variance))))
        if estimate.shape != noisy.shape:
            raise ValueError(
                f"denoiser must return one array of shape {noisy.shape}; got {estimate.shape}"
            )
        return estimate.astype(noisy.dtype)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        noisy = as_inexact("noisy", noisy)
        if is_traced(noisy):
            # One trial while tracing, because an exception inside a compiled program is unreadable.
            self._on_host(np.random.default_rng(0).random(noisy.shape).astype(noisy.dtype), 0.01)
        result = jax.ShapeDtypeStruct(noisy.shape, noisy.dtype)
        return jax.pure_callback(
            self._on_host, result, noisy, jnp.asarray(variance), vmap_method="sequential"
        )

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        return finite_difference_divergence(self, noisy, variance, probe)


def host_denoiser(fn: Callable[[np.ndarray, float], Any]) -> HostDenoiser:
    """Use `fn(noisy, variance) -> estimate` on NumPy arrays. It runs twice per iteration."""
    if not callable(fn):
        raise ValueError(f"fn must be a function (noisy, variance) -> estimate; got {fn!r}")
    return HostDenoiser(fn)
