"""The operator type."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.arguments import as_inexact


class Spectrum(NamedTuple):
    """AAᵀ = basis · diag(eigenvalues) · basisᵀ. Without a basis, AAᵀ is diagonal."""

    eigenvalues: Array
    basis: Array | None = None
    multiplicities: Array | float = 1.0


class Operator(struct.PyTreeNode):
    """A linear map from `input_shape` to `output_shape`, and a pytree whose arrays are leaves.

    `A(x)` applies it, `A.adjoint(y)` its conjugate transpose, and `A @ B` is A after B.
    The adjoint of a map from real signals to complex measurements is the real part of Aᴴy.
    """

    input_shape: tuple[int, ...] = struct.field(pytree_node=False)
    output_shape: tuple[int, ...] = struct.field(pytree_node=False)
    complex_input: bool = struct.field(pytree_node=False)
    complex_output: bool = struct.field(pytree_node=False)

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

    def __matmul__(self, inner: Any) -> Any:
        if not isinstance(inner, Operator):
            return self(inner)
        if math.prod(inner.output_shape) != math.prod(self.input_shape):
            raise ValueError(
                f"cannot compose A @ B: B gives shape {inner.output_shape} "
                f"and A takes shape {self.input_shape}"
            )
        if inner.complex_output and not (self.complex_input or self.is_real):
            raise ValueError(
                "cannot compose A @ B: B gives complex values and A takes real ones; "
                "build A with dtype=jnp.complex64"
            )
        return Composition(
            input_shape=inner.input_shape,
            output_shape=self.output_shape,
            complex_input=self.complex_input if inner.is_real else inner.complex_input,
            complex_output=inner.complex_output if self.is_real else self.complex_output,
            outer=self,
            inner=inner,
        )

    def __repr__(self) -> str:
        source, target = (
            "complex" if c else "real" for c in (self.complex_input, self.complex_output)
        )
        return f"{type(self).__name__}({source} {self.input_shape} → {target} {self.output_shape})"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(repr=False, **kwargs)


class Composition(Operator):
    outer: Operator
    inner: Operator

    def _forward(self, x: Array) -> Array:
        return self.outer(self.inner(x).reshape(self.outer.input_shape))

    def _backward(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.output_shape))

    def support(self) -> Array | None:
        return self.inner.support()


def check_operator(A: Any) -> None:
    if not isinstance(A, Operator):
        raise ValueError(
            f"A must be an operator, not {type(A).__name__}: wrap it with as_operator(A, shape)"
        )


def checked_array(name: str, values: Any, shape: tuple[int, ...], attribute: str) -> Array:
    array = as_inexact(name, values)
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
