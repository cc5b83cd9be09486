"""The view of an operator that the solvers use: real, flat and normalised."""

import math
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.operators.base import Operator, Spectrum

_Tree = TypeVar("_Tree")


def flatten(values: Array) -> Array:
    """Real parts, then imaginary parts if there are any."""
    flat = values.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def unflatten(flat: Array, shape: tuple[int, ...]) -> Array:
    is_complex = flat.size > math.prod(shape)
    return (lax.complex(*jnp.split(flat, 2)) if is_complex else flat).reshape(shape)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, or 0 once an iteration has converged so far that the bottom is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def choose(condition: Array, chosen: _Tree, other: _Tree) -> _Tree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def root_mean_square(values: Array) -> Array:
    """Computed so that neither 1e-25 nor 1e25 leaves the range of float32."""
    peak = jnp.max(jnp.abs(values))
    return peak * jnp.sqrt(jnp.mean(ratio(values, peak) ** 2))


class Products(Protocol):
    def __call__(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...


class LinearMap(Products, Protocol):
    """A real M×N matrix with tr(AAᵀ)/N = 1, known through its products."""

    @property
    def rows(self) -> int: ...

    @property
    def columns(self) -> int: ...

    @property
    def live_columns(self) -> Array | int:
        """How many are not known to be zero."""
        ...

    def confine(self, x: Array) -> Array:
        """x, with 0 at the others."""
        ...

    def spectrum(self) -> Spectrum | None: ...

    def probe(self, key: Array) -> Array:
        """A unit vector u for which uᵀf(AAᵀ)u estimates tr f(AAᵀ)/M."""
        ...


class Flat(struct.PyTreeNode):
    """`operator / gain` on real vectors. A complex entry counts as two.

    Where `kept` is given, the rows that it leaves out are zero. Where `scales` are, one
    per entry of x, the columns are multiplied by them.
    """

    operator: Operator
    gain: Array
    rows: int = struct.field(pytree_node=False)
    columns: int = struct.field(pytree_node=False)
    kept: Array | None = None
    scales: Array | None = None

    @classmethod
    def of(cls, operator: Operator, data: Array) -> "Flat":
        """The view at unit gain, for the precision of `data` and, if A is real, its field."""
        is_split = operator.is_real and jnp.iscomplexobj(data)
        return cls(
            operator,
            jnp.ones((), data.real.dtype),
            math.prod(operator.output_shape) * (1 + (operator.complex_output or is_split)),
            math.prod(operator.input_shape) * (1 + (operator.complex_input or is_split)),
        )

    @property
    def parts(self) -> tuple[int, int]:
        """Real numbers per entry of x and of y."""
        return (
            self.columns // math.prod(self.operator.input_shape),
            self.rows // math.prod(self.operator.output_shape),
        )

    @property
    def live_columns(self) -> Array | int:
        if self.scales is None:
            return self.columns
        return self.parts[0] * jnp.sum(self.scales > 0, dtype=self.gain.dtype)

    def confine(self, x: Array) -> Array:
        return x if self.scales is None else x * jnp.tile(self.scales > 0, self.parts[0])

    def _scaled(self, y: Array) -> Array:
        return y / self.gain if self.kept is None else jnp.where(self.kept, y / self.gain, 0)

    def stretched(self, x: Array) -> Array:
        """What `operator` sees of x."""
        return x if self.scales is None else x * jnp.tile(self.scales, self.parts[0])

    def __call__(self, x: Array) -> Array:
        signal = unflatten(self.stretched(x), self.operator.input_shape)
        return self._scaled(flatten(self.operator(signal)))

    def adjoint(self, y: Array) -> Array:
        values = unflatten(self._scaled(y), self.operator.output_shape)
        return self.stretched(flatten(self.operator.adjoint(values)))

    def unweighted(self) -> tuple["Flat", Array]:
        """The instrument without a whitening, and the rows' weights, at a mean square of 1.

        Weights make a sinogram rough and a blur uneven, so checks of either shape need this.
        """
        if (found := self.operator._unweighted()) is None:
            return self, jnp.ones(self.rows, self.gain.dtype)
        operator, weights = found[0], jnp.tile(found[1].ravel(), self.parts[1])
        typical = jnp.sqrt(jnp.mean(weights**2, where=weights > 0))
        return self.replace(operator=operator, gain=self.gain / typical), weights / typical

    def spectrum(self) -> Spectrum | None:
        known = self.operator.spectrum()
        if known is None or self.scales is not None:
            return None
        eigenvalues = (known.eigenvalues / self.gain**2).astype(self.gain.dtype)
        basis = None if known.basis is None else known.basis.astype(self.gain.dtype)
        if self.operator.is_real and self.parts[0] == 2:
            eigenvalues = jnp.tile(eigenvalues, 2)
            basis = None if basis is None else jax.scipy.linalg.block_diag(basis, basis)
        return Spectrum(eigenvalues, basis)

    def probe(self, key: Array) -> Array:
        return jax.random.rademacher(key, (self.rows,), self.gain.dtype) / math.sqrt(self.rows)
