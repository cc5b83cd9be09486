"""The problem as the solvers see it.

Symbols, here and in every method: A is M×N with tr Φ/N = 1, Φ = AAᵀ, δ = M/N, and v_w is the noise
variance.
"""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.operators.flat import LinearMap


class Problem(struct.PyTreeNode):
    """y = Ax + w in real numbers, scaled so that the mean square of y is about 1."""

    A: LinearMap
    y: Array
    noise_var: Array
    live_rows: Array
    learn_noise: bool = struct.field(pytree_node=False, default=False)
    # x.reshape(planes[0], -1, planes[1]) separates real from imaginary parts, and the colours.
    planes: tuple[int, int] = struct.field(pytree_node=False, default=(1, 1))

    # What rounding alone adds to y, in units of machine precision.
    rounding: float = struct.field(pytree_node=False, default=8)
    # Where this is one block of a larger problem, the name of the axis along which they lie.
    axis: str | None = struct.field(pytree_node=False, default=None)

    @property
    def rate(self) -> float:
        return self.A.rows / self.A.columns

    @property
    def rounding_var(self) -> float:
        """The noise variance that rounding alone amounts to."""
        return (self.rounding * float(jnp.finfo(self.y.dtype).eps)) ** 2

    @property
    def least_variance(self) -> float:
        """Keeps v_BA positive when x_BA fits y exactly."""
        return 1e-6 * self.rounding_var

    @property
    def count(self) -> int:
        """Of the blocks."""
        return 1 if self.axis is None else lax.axis_size(self.axis)

    def own_key(self, key: Array) -> Array:
        """One for each block, so that the errors of their probes cancel."""
        return key if self.axis is None else jax.random.fold_in(key, lax.axis_index(self.axis))

    def pooled(self, value: Array, weight: Array | float = 1.0) -> Array:
        """The mean over all blocks, for what they have in common."""
        if self.axis is None:
            return value
        return lax.pmean(value * weight, self.axis) / lax.pmean(weight, self.axis)

    def inner(self, left: Array, right: Array) -> Array:
        """leftᵀ·right/N along the last axis."""
        return jnp.sum(left * right, axis=-1) / self.A.columns

    def misfit(self, x: Array) -> Array:
        residual = self.y - self.A(x)
        return self.inner(residual, residual)

    def residual(self, x_ba: Array) -> tuple[Array, Array]:
        """z and the paper's estimate of v_BA, which is held above its own standard error."""
        z = self.y - self.A(x_ba)
        noise = self.rate * self.noise_var
        return z, jnp.maximum(self.inner(z, z) - noise, noise * math.sqrt(2 / self.A.rows))
