"""Operators made of others: products, transposes, multiples, sums and stacks."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import as_inexact, is_traced
from vampjax.operators.base import Operator, Partition, Spectrum, check_operator


class Composition(Operator):
    outer: Operator
    inner: Operator

    @classmethod
    def of(cls, outer: Operator, inner: Operator) -> "Composition":
        if math.prod(inner.output_shape) != math.prod(outer.input_shape):
            raise ValueError(
                f"cannot compose A @ B: B gives shape {inner.output_shape} "
                f"and A takes shape {outer.input_shape}"
            )
        if inner.complex_output and not (outer.complex_input or outer.is_real):
            raise ValueError(
                "cannot compose A @ B: B gives complex values and A takes real ones; "
                "build A with dtype=jnp.complex64"
            )
        return cls(
            input_shape=inner.input_shape,
            output_shape=outer.output_shape,
            complex_input=outer.complex_input if inner.is_real else inner.complex_input,
            complex_output=inner.complex_output if outer.is_real else outer.complex_output,
            outer=outer,
            inner=inner,
        )

    def _forward(self, x: Array) -> Array:
        return self.outer(self.inner(x).reshape(self.outer.input_shape))

    def _backward(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.output_shape))

    def support(self) -> Array | None:
        return self.inner.support()


class Transpose(Operator):
    inner: Operator
    is_adjoint: bool = struct.field(pytree_node=False)

    @classmethod
    def of(cls, A: Operator, is_adjoint: bool) -> Operator:
        is_adjoint = is_adjoint or A.is_real
        if isinstance(A, Transpose) and A.is_adjoint == is_adjoint:
            return A.inner
        return cls(A.output_shape, A.input_shape, A.complex_output, A.complex_input, A, is_adjoint)

    def _forward(self, x: Array) -> Array:
        return self.inner.adjoint(x) if self.is_adjoint else self.inner.adjoint(x.conj()).conj()

    def _backward(self, y: Array) -> Array:
        return self.inner(y) if self.is_adjoint else self.inner(y.conj()).conj()


def as_factor(value: Any) -> Array:
    if isinstance(value, Operator):
        raise ValueError("operators multiply with A @ B, not with * or /")
    factor = as_inexact("the factor of an operator", value)
    if factor.shape:
        raise ValueError(
            f"an operator can be scaled by one number, not by shape {factor.shape}: apply it with "
            "A(x), or weigh y with as_operator(lambda y: weights * y, A.output_shape) @ A"
        )
    if not is_traced(factor) and not np.isfinite(factor):
        raise ValueError(f"the factor of an operator must be finite; got {factor}")
    return factor


class Multiple(Operator):
    factor: Array
    inner: Operator

    @classmethod
    def of(cls, factor: Any, A: Operator) -> "Multiple":
        factor = as_factor(factor)
        is_complex = jnp.iscomplexobj(factor)
        # As with a complex matrix, the signal becomes complex unless it was declared real.
        fields = A.complex_input or (is_complex and A.is_real), A.complex_output or is_complex
        return cls(A.input_shape, A.output_shape, *fields, factor, A)

    def _forward(self, x: Array) -> Array:
        return self.factor * self.inner(x)

    def _backward(self, y: Array) -> Array:
        return self.inner.adjoint(self.factor.conj() * y)

    def spectrum(self) -> Spectrum | None:
        known = None if jnp.iscomplexobj(self.factor) else self.inner.spectrum()
        return known and known._replace(eigenvalues=self.factor**2 * known.eigenvalues)

    def support(self) -> Array | None:
        return self.inner.support()

    def _partition(self) -> Partition | None:
        return self.inner._partition()


class _Combination(Operator):
    """Operators that all measure the same signal."""

    parts: tuple[Operator, ...]

    def support(self) -> Array | None:
        known = [support for part in self.parts if (support := part.support()) is not None]
        return jnp.stack(known).any(0) if len(known) == len(self.parts) else None


def _shared_fields(verb: str, parts: tuple[Operator, ...]) -> tuple[bool, bool]:
    """Whether the signal that `parts` share is complex, and whether any of their results is."""
    shapes = [part.input_shape for part in parts]
    if len(set(shapes)) > 1:
        raise ValueError(f"cannot {verb} operators that take different shapes: {shapes}")
    is_complex = any(part.complex_input for part in parts)
    if is_complex and not all(part.complex_input or part.is_real for part in parts):
        raise ValueError(
            f"cannot {verb} an operator for real signals and one for complex signals: "
            "build them with the same dtype"
        )
    return is_complex, any(part.complex_output or (is_complex and part.is_real) for part in parts)


class Sum(_Combination):
    @classmethod
    def of(cls, first: Operator, second: Any) -> "Sum":
        if not isinstance(second, Operator):
            raise ValueError(
                f"only an operator can be added to an operator, not {type(second).__name__}: "
                "wrap a matrix with as_operator(matrix, shape), and take an offset off y"
            )
        fields = _shared_fields("add", (first, second))
        if first.output_shape != second.output_shape:
            raise ValueError(
                f"cannot add operators that give shapes {first.output_shape} and "
                f"{second.output_shape}: stack([A, B]) keeps the measurements of both"
            )
        # A long sum stays flat, and so does not nest as deep as it is long.
        parts = first.parts if isinstance(first, Sum) else (first,)
        return cls(first.input_shape, first.output_shape, *fields, (*parts, second))

    def _forward(self, x: Array) -> Array:
        return sum((part(x) for part in self.parts[1:]), self.parts[0](x))

    def _backward(self, y: Array) -> Array:
        return sum((part.adjoint(y) for part in self.parts[1:]), self.parts[0].adjoint(y))


class Stack(_Combination):
    def _forward(self, x: Array) -> Array:
        return jnp.concatenate([part(x).ravel() for part in self.parts])

    def _backward(self, y: Array) -> Array:
        ends = list(itertools.accumulate(math.prod(part.output_shape) for part in self.parts))
        pieces = zip(self.parts, jnp.split(y, ends[:-1]), strict=True)
        first, *others = (part.adjoint(piece.reshape(part.output_shape)) for part, piece in pieces)
        return sum(others, first)


def stack(operators: Iterable[Operator]) -> Stack:
    """Measure one signal with several operators. y is their results, flattened and joined.

    `solve` assumes one noise level, so divide each operator and its data by that of its own noise.

    >>> from vampjax import as_operator
    >>> A = as_operator(jnp.ones((1, 2)))
    >>> stack([A, -2 * A])(jnp.array([1.0, 2.0])).tolist()
    [3.0, -6.0]
    """
    parts = tuple(operators) if isinstance(operators, Iterable) else ()
    if not parts:
        raise ValueError("stack needs a list of one or more operators, as in stack([A, B])")
    for part in parts:
        check_operator(part)
    rows = sum(math.prod(part.output_shape) for part in parts)
    return Stack(parts[0].input_shape, (rows,), *_shared_fields("stack", parts), parts)
