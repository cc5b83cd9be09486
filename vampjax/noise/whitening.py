"""From a variance per entry of y, and an unknown baseline, to an equivalent white problem."""

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.operators.base import Operator, Partition
from vampjax.operators.flat import ratio


class Whitener(struct.PyTreeNode):
    """Weighs each entry down to the least `variance`, and removes what a constant could explain."""

    weights: Array  # 0 where the entry is missing
    variance: Array
    fits_offset: bool = struct.field(pytree_node=False)

    @classmethod
    def of(cls, variances: Array, fits_offset: bool) -> "Whitener":
        """An entry of variance 0 counts as the best of the others, since no weight is infinite."""
        is_present = variances != jnp.inf
        is_noisy = is_present & (variances > 0)
        least = jnp.min(variances, where=is_noisy, initial=jnp.inf)
        least = jnp.where(is_noisy.any(), least, 0)
        weights = jnp.sqrt(jnp.where(is_noisy, least / jnp.where(is_noisy, variances, 1), 1))
        return cls(weights * is_present, least, fits_offset)

    def offset(self, values: Array) -> Array:
        """The constant that explains `values` best."""
        shares = self.weights**2 * ratio(self.fits_offset * 1.0, jnp.sum(self.weights**2))
        return jnp.sum(jnp.where(shares > 0, shares * values, 0))

    def __call__(self, values: Array) -> Array:
        if self.fits_offset:
            values = values - self.offset(values)
            # What rounding left of a large mean would be an error that all entries share.
            values = values - self.offset(values)
        return self.weights * jnp.where(self.weights > 0, values, 0)

    def adjoint(self, values: Array) -> Array:
        values = self.weights * values
        if not self.fits_offset:
            return values
        return values - self.weights**2 * ratio(jnp.sum(values), jnp.sum(self.weights**2))


class Whitened(Operator):
    whitener: Whitener
    inner: Operator

    @classmethod
    def of(cls, whitener: Whitener, A: Operator) -> "Whitened":
        return cls(A.input_shape, A.output_shape, A.complex_input, A.complex_output, whitener, A)

    def _forward(self, x: Array) -> Array:
        return self.whitener(self.inner(x))

    def _backward(self, y: Array) -> Array:
        return self.inner.adjoint(self.whitener.adjoint(y))

    def support(self) -> Array | None:
        return self.inner.support()

    def _unweighted(self) -> tuple[Operator, Array]:
        return self.inner, self.whitener.weights

    def _partition(self) -> Partition | None:
        # The mean that is removed ties all blocks together.
        return None if self.whitener.fits_offset else self.inner._partition()
