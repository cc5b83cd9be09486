"""The operator type."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.arguments import as_inexact

_Value = TypeVar("_Value")


class Spectrum(NamedTuple):
    """AAᵀ = basis · diag(eigenvalues) · basisᵀ. Without a basis, AAᵀ is diagonal."""

    eigenvalues: Array
    basis: Array | None = None
    multiplicities: Array | float = 1.0


class Layout(struct.PyTreeNode):
    """Where each entry of x, or of y, stands in a table with one row per block."""

    places: Array  # in the flattened table, or past its end for an entry of no block
    count: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)

    def cut(self, flat: Array) -> Array:
        """Each row has its real parts, padded with zeros, and then any imaginary ones."""
        parts = flat.reshape(-1, self.places.size)
        table = jnp.zeros((len(parts), self.count * self.width), flat.dtype)
        table = table.at[:, self.places].set(parts, mode="drop", unique_indices=True)
        return table.reshape(-1, self.count, self.width).swapaxes(0, 1).reshape(self.count, -1)

    def join(self, table: Array) -> Array:
        parts = table.reshape(self.count, -1, self.width).swapaxes(0, 1)
        parts = parts.reshape(len(parts), -1)
        return parts.at[:, self.places].get(mode="fill", fill_value=0).ravel()


class Partition(struct.PyTreeNode):
    """Each block of y depends on the same block of x alone."""

    x: Layout
    y: Layout
    # One matrix measures each channel apart, so channels that are alike get errors that are alike.
    repeats_channels: bool = struct.field(pytree_node=False, default=False)


class LooseShape(tuple[int, ...]):
    """A shape whose arrays may also be given flat, as PyLops allows."""


class _YieldingProperty(Generic[_Value]):
    """A property that leaves its name free: a user's subclass may have a field `H` or `shape`."""

    def __init__(self, getter: Callable[[Any], _Value]) -> None:
        self.getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: Any, owner: type) -> _Value:
        if instance is None:  # or a dataclass would take this for the field's default
            raise AttributeError(self.getter.__name__)
        return self.getter(instance)


def _algebra() -> Any:
    """Imported late, because its classes derive from `Operator`."""
    from vampjax.operators import algebra

    return algebra


class Operator(struct.PyTreeNode):
    """A linear map from `input_shape` to `output_shape`, and a pytree whose arrays are leaves.

    `A(x)` applies it, `A.adjoint(y)` its conjugate transpose, and `A @ B` is A after B.
    `A.H`, `A.T`, `2 * A`, `A + B` and `A - B` are operators too, and `A.shape` is the matrix's.
    The adjoint of a map from real signals to complex measurements is the real part of Aᴴy.
    """

    input_shape: tuple[int, ...] = struct.field(pytree_node=False)
    output_shape: tuple[int, ...] = struct.field(pytree_node=False)
    complex_input: bool = struct.field(pytree_node=False)
    complex_output: bool = struct.field(pytree_node=False)

    # Makes NumPy leave `np.float32(2) * A` and `matrix @ A` to the methods below.
    __array_ufunc__ = None

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def spectrum(self) -> Spectrum | None:
        """The eigensystem of AAᵀ, real parts before imaginary ones, if the operator knows it."""
        return None

    def support(self) -> Array | None:
        """False where x is known to be 0, if the operator knows of such entries."""
        return None

    def _partition(self) -> Partition | None:
        """The blocks of x that are measured apart, if the operator knows of any."""
        return None

    def _unweighted(self) -> "tuple[Operator, Array] | None":
        """The instrument and a weight per entry of y, if the operator is that, whitened."""
        return None

    @property
    def is_real(self) -> bool:
        """A real operator takes complex arrays too, one part at a time."""
        return not (self.complex_input or self.complex_output)

    def __call__(self, x: Any) -> Array:
        x = checked_array("x", x, self.input_shape, "input_shape")
        if jnp.iscomplexobj(x) and self.complex_output and not self.complex_input:
            raise ValueError(
                "x is complex but this operator measures real signals: "
                "build it with dtype=jnp.complex64"
            )
        return _apply(self, x, False)

    def adjoint(self, y: Any) -> Array:
        return _apply(self, checked_array("y", y, self.output_shape, "output_shape"), True)

    @_YieldingProperty
    def shape(self) -> tuple[int, int]:
        """(M, N): the number of entries of y and of x."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @_YieldingProperty
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return _algebra().Transpose.of(self, is_adjoint=True)

    @_YieldingProperty
    def T(self) -> "Operator":
        """The transpose, with no conjugation."""
        return _algebra().Transpose.of(self, is_adjoint=False)

    def to_scipy(self) -> Any:
        """A SciPy `LinearOperator` on vectors flattened by rows. It computes in JAX's precision."""
        from vampjax.operators.host import to_host

        return to_host(self)

    def __matmul__(self, inner: Any) -> Any:
        if isinstance(inner, Operator):
            return _algebra().Composition.of(self, inner)
        try:
            x = checked_array("x", inner, self.input_shape, "input_shape")
        except ValueError as error:
            raise ValueError(
                f"{error}. To compose A with a matrix or function B, use A @ as_operator(B, shape)"
            ) from None
        return self(x)

    def __rmatmul__(self, outer: Any) -> Any:
        raise ValueError(
            "B @ A needs an operator B: wrap a matrix with as_operator(B), "
            "or use A.T(y) for the product with a vector"
        )

    def __mul__(self, factor: Any) -> "Operator":
        return _algebra().Multiple.of(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / _algebra().as_factor(divisor))

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        is_start_of_sum = isinstance(other, int) and other == 0
        return self if is_start_of_sum else _algebra().Sum.of(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + (-other if isinstance(other, Operator) else other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __repr__(self) -> str:
        source, target = (
            "complex" if c else "real" for c in (self.complex_input, self.complex_output)
        )
        return f"{type(self).__name__}({source} {self.input_shape} → {target} {self.output_shape})"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(repr=False, **kwargs)


def is_large(A: Operator) -> bool:
    """Whether a few dozen products with it could take longer than optimising their code."""
    return math.prod(A.input_shape) * math.prod(A.output_shape) > 2**20


def check_operator(A: Any) -> None:
    if not isinstance(A, Operator):
        raise ValueError(
            f"A must be an operator, not {type(A).__name__}: wrap it with as_operator(A, shape)"
        )


def checked_array(name: str, values: Any, shape: tuple[int, ...], attribute: str) -> Array:
    array = as_inexact(name, values)
    if isinstance(shape, LooseShape) and array.shape == (math.prod(shape),):
        return array.reshape(tuple(shape))
    if array.shape != shape:
        remedy = "reshape it" if array.size == math.prod(shape) else "use jax.vmap for a batch"
        raise ValueError(
            f"{name} has shape {array.shape} but A.{attribute} is {shape}: "
            f"check that they belong together, and {remedy}"
        )
    return array


def with_field(values: Array, is_complex: bool, like: Array) -> Array:
    """Cast to real or complex numbers of the precision of `like`."""
    real = like.real.dtype
    if is_complex:
        return values.astype(jnp.promote_types(real, jnp.complex64))
    return values.real.astype(real)


@jax.jit(static_argnums=2)
def _apply(A: Operator, values: Array, is_adjoint: bool) -> Array:
    if A.is_real and jnp.iscomplexobj(values):
        return lax.complex(_apply(A, values.real, is_adjoint), _apply(A, values.imag, is_adjoint))
    if is_adjoint:
        result = A._backward(with_field(values, A.complex_output, values))
        return with_field(result, A.complex_input, values).reshape(A.input_shape)
    result = A._forward(with_field(values, A.complex_input, values))
    return with_field(result, A.complex_output, values).reshape(A.output_shape)
