"""Turn matrices, functions and SciPy or PyLops operators into an `Operator`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vampjax import lapack
from vampjax.arguments import as_inexact, as_pytree, as_shape
from vampjax.operators.base import Operator, Spectrum, with_field
from vampjax.operators.host import from_host
from vampjax.operators.sparse import Sparse, chunk_pair, is_sparse


class Dense(Operator):
    matrix: Array

    def _forward(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x.ravel(), precision="highest")

    def _backward(self, y: Array) -> Array:
        return jnp.matmul(y.conj(), self.matrix, precision="highest").conj()

    def spectrum(self) -> Spectrum:
        real, imag = self.matrix.real, self.matrix.imag
        if self.complex_input:
            matrix = jnp.block([[real, -imag], [imag, real]])
        else:
            matrix = jnp.concatenate([real, imag]) if self.complex_output else real
        # Forming AAᵀ would square the condition number, which float32 cannot afford.
        basis, values = lapack.svd(matrix)
        is_rounding = values < 10 * jnp.finfo(values.dtype).eps * values[0]
        return Spectrum(jnp.where(is_rounding, 0, values**2), basis)


class Function(Operator):
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None

    def _forward(self, x: Array) -> Array:
        return self.forward(x)

    def _backward(self, y: Array) -> Array:
        if self.backward is not None:
            return self.backward(y)
        origin = with_field(jnp.zeros(self.input_shape), self.complex_input, y)
        output, transpose = jax.vjp(self.forward, origin)
        return transpose(y.conj().astype(output.dtype))[0].conj()


def as_operator(
    source: Any,
    shape: int | Sequence[int] | None = None,
    adjoint: Callable[[Array], Array] | None = None,
    *,
    dtype: Any = None,
) -> Operator:
    """Wrap a dense or sparse matrix, a SciPy or PyLops `LinearOperator`, or a JAX function.

    `shape` is the signal's; a matrix sees it flattened in row-major order. A function's adjoint
    is derived when none is given. Give its arrays through `jax.tree_util.Partial`, and new
    values will not recompile. `dtype` says whether the signal is real or complex: by default it
    is complex when the matrix, or what `adjoint` returns, is. A PyLops operator's `dims` and
    `dimsd` are the shapes of x and y, and a flat y is taken too.

    >>> A = as_operator(lambda x: x[::2] + x[1::2], 4)
    >>> A.adjoint(jnp.array([1.0, 2.0])).tolist()
    [1.0, 1.0, 2.0, 2.0]
    """
    wants_complex = None if dtype is None else bool(jnp.issubdtype(dtype, jnp.complexfloating))
    if isinstance(source, Operator) and (shape is None or as_shape(shape) == source.input_shape):
        if adjoint is None and dtype is None:
            return source
        shape = source.input_shape
    is_host = hasattr(source, "matvec")
    if callable(source) and not is_host:
        if shape is None:
            raise ValueError("a function needs the signal's shape: as_operator(function, shape)")
        return _from_function(source, as_shape(shape), adjoint, wants_complex)
    if adjoint is not None:
        raise ValueError("adjoint is only for functions: a matrix has its own, so leave it out")

    matrix = source if is_host or is_sparse(source) else as_inexact("source", source)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"source must be an M×N matrix or a function; got shape {matrix.shape}")
    rows, columns = map(int, matrix.shape)
    shape = as_shape(getattr(source, "dims", columns) if shape is None else shape)
    if math.prod(shape) != columns:
        raise ValueError(
            f"shape {shape} has {math.prod(shape)} values but source is {rows}×{columns}: "
            "it needs one column per value, so correct the shape or transpose the matrix"
        )
    if is_host:
        return from_host(source, shape, wants_complex)
    is_complex = bool(jnp.issubdtype(matrix.dtype, jnp.complexfloating))
    complex_input = is_complex if wants_complex is None else wants_complex
    header = (shape, (rows,), complex_input, is_complex or complex_input)
    return Sparse(*header, *chunk_pair(matrix)) if is_sparse(source) else Dense(*header, matrix)


def _trace(name: str, function: Callable[[Array], Array], argument: Any) -> Any:
    try:
        result = jax.eval_shape(lambda values: function(values), argument)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: write it with jax.numpy, "
            "or wrap NumPy code in a scipy.sparse.linalg.LinearOperator"
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} fails on an array of shape {argument.shape}: {error}") from error
    if not isinstance(result, jax.ShapeDtypeStruct) or not jnp.issubdtype(
        result.dtype, jnp.inexact
    ):
        raise ValueError(f"{name} must return one array of real or complex floats; got {result}")
    return result


def _from_function(
    source: Callable[[Array], Array],
    shape: tuple[int, ...],
    adjoint: Callable[[Array], Array] | None,
    wants_complex: bool | None,
) -> Function:
    def signal(is_complex: bool | None) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(complex if is_complex else float))

    output = _trace("source", source, signal(wants_complex))
    if adjoint is not None:
        back = _trace("adjoint", adjoint, output)
        if back.shape != shape:
            raise ValueError(f"adjoint returns shape {back.shape}; it must return shape {shape}")
        if wants_complex is None and jnp.iscomplexobj(back):
            wants_complex = True
            output = _trace("source", source, signal(True))
    A = Function(
        shape,
        output.shape,
        bool(wants_complex),
        jnp.iscomplexobj(output),
        as_pytree(source),
        None if adjoint is None else as_pytree(adjoint),
    )
    if adjoint is None:
        try:
            jax.eval_shape(functools.partial(Function._backward, A), output)
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"the adjoint cannot be derived ({error}): pass adjoint=") from error
    return A
