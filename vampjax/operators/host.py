"""To and from the `LinearOperator` of SciPy and PyLops, which works on NumPy arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import as_shape
from vampjax.operators.base import LooseShape, Operator, with_field


class Host(Operator):
    """A SciPy or PyLops `LinearOperator`, called back outside the compiled program."""

    source: Any = struct.field(pytree_node=False)

    def _call(self, product: Callable[..., Any], values: Array, result: Array) -> Array:
        def on_host(values: Array) -> np.ndarray:
            output = np.ravel(product(np.array(values).ravel()))
            return np.asarray(output if jnp.iscomplexobj(result) else output.real, result.dtype)

        return jax.pure_callback(on_host, result, values, vmap_method="sequential")

    def _result(self, shape: tuple[int, ...], is_complex: bool, like: Array) -> Any:
        return jax.eval_shape(lambda: with_field(jnp.zeros(math.prod(shape)), is_complex, like))

    def _forward(self, x: Array) -> Array:
        result = self._result(self.output_shape, self.complex_output, x)
        return self._call(self.source.matvec, x, result)

    def _backward(self, y: Array) -> Array:
        result = self._result(self.input_shape, self.complex_input, y)
        return self._call(self.source.rmatvec, y, result)


def from_host(source: Any, shape: tuple[int, ...], wants_complex: bool | None) -> Host:
    dtype = getattr(source, "dtype", None)
    try:
        output = source.matvec(np.ones(source.shape[1], dtype))
        back = source.rmatvec(output)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError("source has no adjoint: give the LinearOperator an rmatvec") from error
    is_complex = dtype is not None and bool(jnp.issubdtype(dtype, jnp.complexfloating))
    is_pylops = hasattr(source, "dimsd")
    # PyLops says float64 when it was told nothing.
    if dtype is None or is_pylops:
        is_complex = is_complex or np.iscomplexobj(back)
    complex_input = is_complex if wants_complex is None else wants_complex
    complex_output = is_complex or complex_input or np.iscomplexobj(output)
    output_shape: tuple[int, ...] = (int(source.shape[0]),)
    if is_pylops and not getattr(source, "forceflat", False):
        output_shape = LooseShape(as_shape(source.dimsd))
    return Host(shape, output_shape, complex_input, complex_output, source)


def to_host(A: Operator) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def matvec(x: np.ndarray) -> np.ndarray:
        # SciPy makes its real vectors complex for an operator whose results are.
        x = x if np.iscomplex(x).any() else x.real
        return np.array(A(np.asarray(x).reshape(A.input_shape))).ravel()

    def rmatvec(y: np.ndarray) -> np.ndarray:
        return np.array(A.adjoint(np.asarray(y).reshape(A.output_shape))).ravel()

    dtype = jnp.result_type(float if A.is_real else complex)
    shape = math.prod(A.output_shape), math.prod(A.input_shape)
    return LinearOperator(shape, matvec, rmatvec, dtype=dtype)
